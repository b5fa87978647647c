import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.math.BigDecimal;
import java.sql.SQLException;
import java.sql.Time;
import java.sql.Timestamp;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Set;
import java.util.UUID;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.QueryEntity;
import org.apache.ignite.cache.QueryIndex;
import org.apache.ignite.cache.affinity.AffinityKeyMapped;
import org.apache.ignite.client.ClientCache;
import org.junit.jupiter.api.Test;

/** DDL, and that rows and entries are one set. */
class JdbcTablesTest extends JdbcTestBase {
    static final class SeatKey {
        final String hall;
        final int number;

        SeatKey(String hall, int number) {
            this.hall = hall;
            this.number = number;
        }
    }

    static final class LineKey {
        final long line;
        @AffinityKeyMapped final int invoice;

        LineKey(long line, int invoice) {
            this.line = line;
            this.invoice = invoice;
        }
    }

    static final class Item {
        final String name;
        final int amount;

        Item(String name, int amount) {
            this.name = name;
            this.amount = amount;
        }

        @Override
        public String toString() {
            return name + " x" + amount;
        }
    }

    enum Mood { CALM, CROSS }

    private static String with(String cache, Class<?> key, String more) {
        return "WITH \"cache_name=%s, key_type=%s, value_type=%s%s\"".formatted(cache, key.getName(), Item.class.getName(), more);
    }

    @Test
    void everyTypeComesBackAsItWasSent() throws SQLException {
        create("samples", """
            (id INT PRIMARY KEY, a BOOLEAN, b TINYINT, c SMALLINT, d BIGINT, e REAL, f DOUBLE, g DECIMAL(30, 4), h VARCHAR,
             i TIME, j TIMESTAMP, k UUID, l BINARY)""");
        Object[] sent = {
            1, true, (byte) -7, (short) 300, Long.MIN_VALUE, 1.5f, Math.PI, new BigDecimal("-12345678901234567890.1230"),
            "größe 🔑 ';--", Time.valueOf("12:34:56"), Timestamp.valueOf("2024-02-29 12:34:56.123456"), UUID.randomUUID(),
            new byte[] {0, -1}};
        db.fill("samples", 1, row -> sent);
        db.update("INSERT INTO samples (id) VALUES (2)");
        try (var rows = other.prepare("SELECT * FROM samples ORDER BY id").executeQuery()) {
            var read = new Object[sent.length];
            assertTrue(rows.next());
            for (int index = 0; index < read.length; index++) {
                read[index] = rows.getObject(index + 1);
                assertEquals(read[index].getClass().getName(), rows.getMetaData().getColumnClassName(index + 1));
            }
            assertArrayEquals(sent, read);
            assertEquals("2" + ",null".repeat(sent.length - 1), Jdbc.text(rows));
        }
    }

    @Test
    void theWithParametersMakeTheCache() throws SQLException {
        create("town", "(id INT PRIMARY KEY, name VARCHAR) WITH \"backups=2, atomicity=transactional, cache_name=towns\"");
        var config = client.cache("towns").getConfiguration();
        assertEquals(List.of(2, CacheAtomicityMode.TRANSACTIONAL), List.of(config.getBackups(), config.getAtomicityMode()));
        other.refuses("42000", "already exists", "CREATE TABLE town (id INT PRIMARY KEY, x INT)");
        other.update("CREATE TABLE IF NOT EXISTS town (id INT PRIMARY KEY, x INT)");
        other.update("DROP TABLE town");
        assertFalse(client.cacheNames().contains("towns"));
        db.refuses("42000", "TOWN", "SELECT * FROM town");
    }

    @Test
    void defaultsAndConstraintsHold() throws SQLException {
        create("stock", "(code VARCHAR(3) PRIMARY KEY, name VARCHAR(5) NOT NULL, price DECIMAL(4, 2) DEFAULT 9.5)");
        db.update("INSERT INTO stock (code, name) VALUES ('a', 'nail')");
        db.refuses("22004", "NAME", "INSERT INTO stock (code) VALUES ('b')");
        db.refuses("22004", "NAME", "UPDATE stock SET name = NULL");
        db.refuses("22004", "", "INSERT INTO stock (code, name) VALUES (NULL, 'x')");
        db.refuses("23000", "NAME", "INSERT INTO stock (code, name) VALUES ('b', 'hammer')");
        db.refuses("23000", "CODE", "INSERT INTO stock (code, name) VALUES ('long', 'x')");
        db.refuses("23000", "PRICE", "INSERT INTO stock VALUES ('b', 'x', 1.234)");
        db.refuses("23000", "PRICE", "INSERT INTO stock VALUES ('b', 'x', 123.45)");
        other.expect("a,nail,9.50", "SELECT * FROM stock");
    }

    @Test
    void anAlteredTableIsSeenByPreparedStatementsOnOtherNodes() throws SQLException {
        create("town", "(id INT PRIMARY KEY, name VARCHAR, area INT)");
        db.update("INSERT INTO town VALUES (1, 'Oslo', 454)");
        var select = other.prepare("SELECT * FROM town WHERE id = 1");
        assertEquals("1,Oslo,454", Jdbc.text(select.executeQuery()));
        db.update("ALTER TABLE town ADD COLUMN founded INT");
        db.update("ALTER TABLE town DROP COLUMN area");
        assertEquals("1,Oslo,null", Jdbc.text(select.executeQuery()));
        other.update("UPDATE town SET founded = 1040");
        db.expect("1,Oslo,1040", "SELECT * FROM town");
        db.refuses("42000", "FOUNDED", "ALTER TABLE town ADD COLUMN founded INT");
        db.refuses("42000", "AREA", "SELECT area FROM town");
    }

    @Test
    void aRowIsAnEntryUnderItsPlainKey() throws SQLException {
        create("town", "(id BIGINT PRIMARY KEY, name VARCHAR) WITH \"value_type=JdbcTown\"");
        ClientCache<Long, BinaryObject> towns = client.cache("SQL_PUBLIC_TOWN").withKeepBinary();
        db.update("INSERT INTO town VALUES (?, ?)", 1, "Oslo");
        assertEquals("Oslo", towns.get(1L).field("name"));
        towns.put(2L, client.binary().builder("JdbcTown").setField("NAME", "Bergen").build());
        other.expect("1,Oslo; 2,Bergen", "SELECT _KEY, name FROM town ORDER BY id");
        other.update("DELETE FROM town WHERE _KEY = 1");
        assertNull(towns.get(1L));
    }

    @Test
    void aRowIsFoundByTheClientsOwnCompositeKey() throws SQLException {
        create("seat", "(hall VARCHAR, number INT, name VARCHAR, amount INT, PRIMARY KEY (hall, number)) "
            + with("seats", SeatKey.class, ""));
        ClientCache<SeatKey, Item> seats = client.cache("seats");
        db.fill("seat", 20, n -> new Object[] {"größe", n, "row", n});
        seats.put(new SeatKey("b", 7), new Item("put", 1));
        for (int n = 0; n < 20; n++) {
            assertEquals("row x" + n, seats.get(new SeatKey("größe", n)).toString());
        }
        other.expect("put,1", "SELECT name, amount FROM seat WHERE hall = ? AND number = ?", "b", 7);
        other.refuses("23000", "", "INSERT INTO seat VALUES ('b', 7, 'again', 2)");
        other.update("UPDATE seat SET amount = amount + 1 WHERE _KEY = ?", new SeatKey("b", 7));
        assertEquals("put x2", seats.get(new SeatKey("b", 7)).toString());
    }

    @Test
    void aRowIsFoundByTheClientsOwnAffinityKeyAndAPutByItsIndex() throws SQLException {
        create("line", "(line BIGINT, invoice INT, name VARCHAR, amount INT, PRIMARY KEY (line, invoice)) "
            + with("lines", LineKey.class, ", affinity_key=invoice, backups=1"));
        db.update("CREATE INDEX line_name ON line (name)");
        ClientCache<LineKey, Item> lines = client.cache("lines");
        db.fill("line", 30, n -> new Object[] {n, n % 5, "row", n});
        for (int n = 0; n < 30; n++) {
            assertEquals("row x" + n, lines.get(new LineKey(n, n % 5)).toString());
            lines.put(new LineKey(n, n % 5), new Item("put " + n, n));
            other.expect(n + "," + n % 5, "SELECT line, invoice FROM line WHERE name = ?", "put " + n);
        }
        other.expect("0", "SELECT COUNT(*) FROM line WHERE name = 'row'");
        other.expect("6,87", "SELECT COUNT(*), SUM(amount) FROM line WHERE invoice = 2");
    }

    @Test
    void aQueryEntityIsATableInItsCachesSchema() throws SQLException {
        var fields = new LinkedHashMap<String, String>();
        fields.put("name", String.class.getName());
        fields.put("amount", Integer.class.getName());
        var entity = new QueryEntity(Integer.class.getName(), Item.class.getName()).setTableName("ITEM").setFields(fields)
            .setNotNullFields(Set.of("name")).setIndexes(List.of(new QueryIndex("amount")));
        ClientCache<Integer, Item> items = client.createCache(newConfig().setName("jdbcShop").setQueryEntities(entity));
        try {
            items.put(1, new Item("nail", 100));
            db.expect("nail,100", "SELECT * FROM \"jdbcShop\".item");
            var inSchema = open(2, "/\"jdbcShop\"");
            inSchema.update("INSERT INTO item (_KEY, _VAL) VALUES (?, ?)", 2, new Item("screw", 5));
            assertEquals("screw x5", items.get(2).toString());
            assertEquals("nail x100", inSchema.value("SELECT _VAL FROM item WHERE amount > 50").toString());
            assertFailsWith("NAME", () -> items.put(3, new Item(null, 0)));
            open(2, "/nowhere").refuses("42000", "NOWHERE", "SELECT * FROM item");
        } finally {
            client.destroyCache("jdbcShop");
        }
    }

    @Test
    void objectsOfTheDriversOwnAreReadByOtherClients() throws SQLException {
        create("parcel", "(id INT PRIMARY KEY, content OTHER)");
        db.update("INSERT INTO parcel VALUES (1, ?), (2, ?), (3, ?)", new Item("vase", 2), Mood.CROSS, new int[] {1, 2});
        assertEquals("vase x2", other.value("SELECT content FROM parcel WHERE id = 1").toString());
        assertEquals(Mood.CROSS, other.value("SELECT content FROM parcel WHERE id = 2"));
        assertArrayEquals(new int[] {1, 2}, (int[]) other.value("SELECT content FROM parcel WHERE id = 3"));
        var binary = (BinaryObject) open(2, "?keepBinary=true").value("SELECT content FROM parcel WHERE id = 1");
        assertEquals(List.of("vase", 2), List.of(binary.field("name"), binary.field("amount")));
    }
}
