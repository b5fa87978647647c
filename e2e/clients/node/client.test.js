// npm's apache-ignite-client against three nodes. It speaks protocol 1.2.0 and knows nothing of partitions, so these
// tests also cover the old reply header, and a node answering for keys that it does not hold.
'use strict';

const assert = require('node:assert/strict');
const { Buffer } = require('node:buffer');
const { after, before, test } = require('node:test');
const IgniteClient = require('apache-ignite-client');

const {
    BinaryObject, CacheClient, CacheConfiguration, CacheEntry, CacheKeyConfiguration, CollectionObjectType,
    ComplexObjectType, Decimal, IgniteClientConfiguration, MapObjectType, ObjectArrayType, QueryEntity, QueryField,
    QueryIndex, ScanQuery, SqlFieldsQuery, SqlQuery, Timestamp,
} = IgniteClient;
const TYPE = IgniteClient.ObjectType.PRIMITIVE_TYPE;

// One client for each node.
const clients = [];

before(async () => {
    for (const address of process.env.CLUSTER_ADDRESSES.split(',')) {
        const client = new IgniteClient();
        await client.connect(new IgniteClientConfiguration(address));
        clients.push(client);
    }
});

after(() => clients.forEach((client) => client.disconnect()));

// A new cache with one backup, as seen through each of the nodes.
async function createCache(name, keyType = null, valueType = null) {
    await clients[0].createCache(name, new CacheConfiguration().setBackups(1));
    return clients.map((client) => client.getCache(name).setKeyType(keyType).setValueType(valueType));
}

const range = (length) => Array.from({ length }, (_, index) => index);
const sortedKeys = (entries) => entries.map((entry) => entry.getKey()).sort((a, b) => a - b);

test('every type of value written through one node is read through another', async () => {
    const uuid = range(16);
    const date = new Date(1_700_000_000_123);
    const values = [
        [TYPE.BYTE, -7], [TYPE.SHORT, -300], [TYPE.INTEGER, 70_000], [TYPE.LONG, 2 ** 40], [TYPE.FLOAT, 1.5],
        [TYPE.DOUBLE, Math.PI], [TYPE.CHAR, 'ж'], [TYPE.BOOLEAN, true], [TYPE.STRING, 'größe 🔑'], [TYPE.UUID, uuid],
        [TYPE.DATE, date], [TYPE.DECIMAL, new Decimal('-123456789012345.25')],
        [TYPE.TIMESTAMP, new Timestamp(date.getTime(), 456)], [TYPE.TIME, new Date(45_000_000)],
        [TYPE.BYTE_ARRAY, [1, -2]], [TYPE.SHORT_ARRAY, [1, -2]], [TYPE.INTEGER_ARRAY, [1, -2]],
        [TYPE.LONG_ARRAY, [1, -2]], [TYPE.FLOAT_ARRAY, [0.5]], [TYPE.DOUBLE_ARRAY, [0.1]], [TYPE.CHAR_ARRAY, ['a', 'b']],
        [TYPE.BOOLEAN_ARRAY, [true, false]], [TYPE.STRING_ARRAY, ['a', null]], [TYPE.UUID_ARRAY, [uuid, null]],
        [TYPE.DATE_ARRAY, [date, null]], [TYPE.DECIMAL_ARRAY, [new Decimal('1.25'), null]],
        [TYPE.TIMESTAMP_ARRAY, [new Timestamp(1, 2), null]], [TYPE.TIME_ARRAY, [new Date(1000), null]],
        [new MapObjectType(), new Map([['a', 1], ['b', 2]])],
        [new CollectionObjectType(CollectionObjectType.COLLECTION_SUBTYPE.HASH_SET), new Set(['a', 'b'])],
        [new CollectionObjectType(CollectionObjectType.COLLECTION_SUBTYPE.ARRAY_LIST), ['a', 1, null]],
        [new ObjectArrayType(), ['a', true]],
    ];
    const [writer, reader] = await createCache('node-values', TYPE.INTEGER);
    for (const [key, [type, value]] of values.entries()) {
        await writer.setValueType(type).put(key, value);
        assert.deepEqual(await reader.setValueType(type).get(key), value);
    }
});

test('a type registered through one node describes its objects on another', async () => {
    class Address { city = ''; }
    class Person { name = ''; home = new Address(); }
    const person = () => new ComplexObjectType(new Person(), 'NodePerson')
        .setFieldType('home', new ComplexObjectType(new Address(), 'NodeAddress'));
    const ada = Object.assign(new Person(), { name: 'Ada', home: Object.assign(new Address(), { city: 'London' }) });
    const caches = await createCache('node-objects');

    await caches[0].setValueType(person()).put('ada', ada);
    assert.deepEqual(await caches[1].setValueType(person()).get('ada'), ada);
    const binary = await caches[2].get('ada');
    assert.equal(binary.getTypeName(), 'NodePerson');
    assert.deepEqual(binary.getFieldNames(), ['name', 'home']);

    await caches[0].setValueType(new ObjectArrayType(person())).put('all', [ada, ada]);
    assert.deepEqual(await caches[1].setValueType(new ObjectArrayType(person())).get('all'), [ada, ada]);
});

test('conditional operations see what other nodes did', async () => {
    const [a, b, c] = await createCache('node-conditions');
    assert.equal(await a.replace('k', 1), false);
    assert.equal(await a.getAndReplace('k', 1), null);
    assert.equal(await b.putIfAbsent('k', 1), true);
    assert.equal(await c.putIfAbsent('k', 2), false);
    assert.equal(await a.getAndPutIfAbsent('k', 2), 1);
    assert.equal(await b.replaceIfEquals('k', 2, 3), false);
    assert.equal(await c.replaceIfEquals('k', 1, 3), true);
    assert.equal(await a.getAndPut('k', 4), 3);
    assert.equal(await b.removeIfEquals('k', 3), false);
    assert.equal(await c.containsKey('k'), true);
    assert.equal(await a.getAndRemove('k'), 4);
    assert.equal(await b.removeKey('k'), false);
});

test('operations on many keys, and sizes', async () => {
    const [a, b, c] = await createCache('node-bulk', TYPE.INTEGER);
    await a.putAll(range(100).map((key) => new CacheEntry(key, `value ${key}`)));
    assert.deepEqual(sortedKeys(await b.getAll([3, 99, 100, 3])), [3, 99]);
    assert.equal(await c.containsKeys([1, 2]), true);
    assert.equal(await c.containsKeys([1, 200]), false);
    assert.equal(await a.getSize(), 100);
    assert.equal(await a.getSize(CacheClient.PEEK_MODE.ALL), 200);
    await b.removeKeys(range(10));
    await c.clearKey(10);
    assert.equal(await a.getSize(CacheClient.PEEK_MODE.BACKUP), 89);
    await b.removeAll();
    assert.equal(await c.getSize(), 0);
});

test('a scan gives every entry once, by pages or by partition', async () => {
    const [a, b] = await createCache('node-scan', TYPE.INTEGER);
    await a.putAll(range(2000).map((key) => new CacheEntry(key, key)));
    assert.deepEqual(sortedKeys(await (await b.query(new ScanQuery().setPageSize(70))).getAll()), range(2000));
    assert.deepEqual(sortedKeys(await (await b.query(new ScanQuery().setPartitionNumber(5))).getAll()), [5, 1029]);
    const unfinished = await b.query(new ScanQuery().setPageSize(1));
    assert.notEqual(await unfinished.getValue(), null);
    await unfinished.close();
});

test('many requests are in flight on one socket', async () => {
    const [a, b] = await createCache('node-pipeline', TYPE.INTEGER, TYPE.INTEGER);
    await Promise.all(range(3000).map((key) => a.put(key, -key - 1)));
    assert.deepEqual(await Promise.all(range(3000).map((key) => b.get(key))), range(3000).map((key) => -key - 1));
});

test('a configuration comes back as it was set, until its cache is destroyed', async () => {
    const entity = new QueryEntity().setKeyTypeName('java.lang.Integer').setValueTypeName('NodeRow').setTableName('ROWS')
        .setFields([new QueryField('price', 'java.math.BigDecimal').setPrecision(10).setScale(2)])
        .setIndexes([new QueryIndex('by_price').setFields(new Map([['price', true]]))]);
    await clients[0].createCache('node-config', new CacheConfiguration().setBackups(2).setGroupName('group')
        .setKeyConfigurations(new CacheKeyConfiguration('NodeKey', 'owner')).setQueryEntities(entity));

    const config = await clients[1].getCacheConfiguration('node-config');
    assert.equal(config.getBackups(), 2);
    assert.equal(config.getGroupName(), 'group');
    assert.equal(config.getKeyConfigurations()[0].getAffinityKeyFieldName(), 'owner');
    const [field] = config.getQueryEntities()[0].getFields();
    assert.deepEqual([field.getName(), field.getPrecision(), field.getScale()], ['price', 10, 2]);
    assert.deepEqual(config.getQueryEntities()[0].getIndexes()[0].getFields(), new Map([['price', true]]));

    await assert.rejects(clients[2].createCache('node-config'), /a cache with the same name is already started/);
    await clients[2].destroyCache('node-config');
    assert.ok(!(await clients[0].cacheNames()).includes('node-config'));
    await assert.rejects(clients[1].getCache('node-config').get(1), /Cache does not exist/);
});

test('SQL takes doubles for any number, pages its rows, and shares its entries with the cache', async () => {
    const [cache] = await createCache('node-sql');
    const sql = (text, ...args) => new SqlFieldsQuery(text).setSchema('PUBLIC').setArgs(...args);
    const run = async (...parts) => (await cache.query(sql(...parts))).getAll();
    await run(`CREATE TABLE node_city (id INT PRIMARY KEY, name VARCHAR, area DECIMAL(8, 2), founded TIMESTAMP)
        WITH "backups=1,cache_name=node-cities,value_type=NodeCity"`);
    const founded = new Timestamp(86400000, 0);
    for (const id of range(30)) {
        assert.deepEqual(await run('INSERT INTO node_city VALUES (?, ?, ?, ?)', id, `é${id}`, id + 0.25, founded), [[1]]);
    }

    const cursor = await cache.query(sql('SELECT id, name AS label FROM node_city WHERE id >= ? ORDER BY id', 5)
        .setPageSize(4).setIncludeFieldNames(true));
    assert.deepEqual(cursor.getFieldNames(), ['ID', 'LABEL']);
    assert.deepEqual(await cursor.getAll(), range(30).slice(5).map((id) => [id, `é${id}`]));
    const [[area, since, nothing]] = await run('SELECT SUM(area), MAX(founded), NULL FROM node_city');
    assert.deepEqual([area.toString(), since.getTime(), nothing], ['442.5', founded.getTime(), null]);
    await (await cache.query(sql('SELECT * FROM node_city').setPageSize(1))).close();

    const cities = clients[1].getCache('node-cities').setKeyType(TYPE.INTEGER);
    assert.equal(await (await cities.get(7)).getField('NAME'), 'é7');
    await cities.put(40, new BinaryObject('NodeCity').setField('NAME', 'put'));
    const found = await cities.query(new SqlQuery('NodeCity', 'name = ? OR id < ?').setArgs('put', 2).setPageSize(2));
    assert.deepEqual(sortedKeys(await found.getAll()), [0, 1, 40]);

    await assert.rejects(run('INSERT INTO node_city (id, name) VALUES (?, ?)', 7, 'again'), /23000: Duplicate key/);
    await assert.rejects(run('SELEC 1'), /42000: /);
    await run('DROP TABLE node_city');
});

// The other half, with the same keys, is pyignite/shared_keys.py.
test('keys that pyignite wrote are the same keys here', async () => {
    const key = (name, number) => new BinaryObject('SharedKey').setField('name', name).setField('number', number, TYPE.INTEGER);
    const bag = new BinaryObject('SharedBag')
        .setField('prices', [new Decimal('1.5')], TYPE.DECIMAL_ARRAY)
        .setField('counts', new Map([['a', 1], ['b', 2]]), new MapObjectType(MapObjectType.MAP_SUBTYPE.HASH_MAP, TYPE.STRING, TYPE.LONG));
    const twin = { name: 'twin', number: 4 };
    const keyType = new ComplexObjectType(twin, 'SharedKey').setFieldType('number', TYPE.INTEGER);
    const keys = [
        [7, TYPE.INTEGER], [7, TYPE.LONG], [2.5], [true], ['ключ 🔑'], [new Decimal('-1234567890123456789012.5')],
        [new Date(1_700_000_000_000)], [key('plain', 1)], [key('größe', -2)], [key('x'.repeat(226), 3)],
        ['é', TYPE.CHAR], [[1, -2], TYPE.BYTE_ARRAY],
        // This client takes a UUID as it travels, with each half reversed.
        [[...Buffer.from('d011ec7dae4f1df8f66b1ec9a00065a7', 'hex')], TYPE.UUID],
        [new Timestamp(1_700_000_000_000, 456_789)], [NaN], [bag],
        [new BinaryObject('SharedPair').setField('first', twin, keyType).setField('second', twin, keyType)],
    ];
    const cache = clients[1].getCache('shared-keys');
    for (const [position, [value, type = null]] of keys.entries()) {
        const note = new BinaryObject('SharedNote').setField('author', 'node').setField('position', position, TYPE.INTEGER);
        const previous = await cache.setKeyType(type).getAndPut(value, note);
        assert.deepEqual([await previous?.getField('author'), await previous?.getField('position')], ['python', position]);
    }
    const scanned = await (await cache.setKeyType(null).query(new ScanQuery())).getAll();
    const objects = scanned.map((entry) => entry.getKey()).filter((value) => value.hasField?.('number'));
    assert.deepEqual((await Promise.all(objects.map((value) => value.getField('number')))).sort(), [-2, 1, 3]);
});
