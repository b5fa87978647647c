import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertSame;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.math.BigDecimal;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.Date;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.Set;
import java.util.TreeMap;
import java.util.UUID;
import java.util.function.Supplier;
import java.util.stream.Stream;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.configuration.BinaryConfiguration;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

/** What goes in comes out, through any node, and equal keys are one key. */
class ValuesTest extends ClusterTestBase {
    private static final List<Object> SAMPLES =
        Stream.of(Samples.scalars(), Samples.compounds(), Samples.oddities()).flatMap(List::stream).toList();

    private IgniteClient connectWithFooters(boolean compact) {
        return connect(config -> config
            .setAutoBinaryConfigurationEnabled(false)
            .setBinaryConfiguration(new BinaryConfiguration().setCompactFooter(compact)));
    }

    private static void assertDeepEquals(Object expected, Object actual) {
        assertArrayEquals(new Object[] {expected}, new Object[] {actual});
    }

    /** Ignite cannot take a class that it does not have. */
    @Tag(FIRESTEEL_ONLY)
    @ParameterizedTest
    @ValueSource(booleans = {true, false})
    void everyTypeIsAValue(boolean compactFooters) {
        ClientCache<Integer, Object> writer = connectWithFooters(compactFooters).createCache(newConfig());
        ClientCache<Integer, Object> reader = connectTo(1).cache(writer.getName());
        for (int key = 0; key < SAMPLES.size(); key++) {
            writer.put(key, SAMPLES.get(key));
            assertDeepEquals(SAMPLES.get(key), reader.get(key));
        }
        var scanned = reader.query(new ScanQuery<Integer, Object>().setPageSize(7)).getAll();
        assertEquals(SAMPLES.size(), scanned.size());
        scanned.forEach(entry -> assertDeepEquals(SAMPLES.get(entry.getKey()), entry.getValue()));
    }

    /** Ignite stores a key twice if its footers differ. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void everyTypeIsTheSameKeyWithEitherFooter() {
        ClientCache<Object, Integer> full = connectWithFooters(false).createCache(newConfig());
        ClientCache<Object, Integer> compact = connectWithFooters(true).cache(full.getName());
        for (int index = 0; index < SAMPLES.size(); index++) {
            assertTrue(full.putIfAbsent(SAMPLES.get(index), index));
            assertEquals(index, compact.get(SAMPLES.get(index)), "key " + SAMPLES.get(index));
        }
        for (var cache : List.of(full, compact)) {
            var scanned = cache.query(new ScanQuery<Object, Integer>()).getAll();
            assertEquals(SAMPLES.size(), scanned.size());
            scanned.forEach(entry -> assertDeepEquals(SAMPLES.get(entry.getValue()), entry.getKey()));
        }
    }

    @Test
    void valuesAreComparedWhateverTheirFooter() {
        ClientCache<Integer, Object> full = connectWithFooters(false).createCache(newConfig());
        ClientCache<Integer, Object> compact = connectWithFooters(true).cache(full.getName());
        full.put(1, new Samples.Address("Oslo"));
        assertFalse(compact.replace(1, new Samples.Address("Bern"), "moved"));
        assertTrue(compact.replace(1, new Samples.Address("Oslo"), "moved"));
    }

    @Test
    void aBuiltObjectIsTheSameKeyAsThePojo() {
        ClientCache<Object, Object> cache = newCache();
        BinaryObject built = client.binary().builder(Samples.Address.class.getName()).setField("city", "Rome").build();
        cache.put(new Samples.Address("Rome"), new Samples.Address("Turin"));
        BinaryObject value = cache.<BinaryObject, BinaryObject>withKeepBinary().get(built);
        assertEquals("Turin", value.field("city"));

        cache.withKeepBinary().put(built, value.toBuilder().setField("city", "Milan").build());
        assertEquals(new Samples.Address("Milan"), cache.get(new Samples.Address("Rome")));
        assertEquals(1, cache.size());
    }

    @Test
    void theElementsOfContainersCanBeKeptBinary() {
        var oslo = new Samples.Address("Oslo");
        ClientCache<Integer, Object> cache = newCache();
        cache.put(1, new ArrayList<>(List.of(oslo)));
        cache.put(2, new ArrayList<>(List.of(oslo, oslo)));
        cache.put(3, new Samples.Address[] {oslo});
        for (int key = 1; key <= 3; key++) {
            Object read = cache.withKeepBinary().get(key);
            for (Object element : read instanceof List<?> list ? list.toArray() : (Object[]) read) {
                assertEquals("Oslo", ((BinaryObject) element).field("city"));
                cache.put(0, element);
                assertEquals(oslo, cache.get(0));
            }
        }
    }

    @Test
    void typesGrowAndRefuseToChange() {
        ClientCache<Integer, BinaryObject> cache = newCache().withKeepBinary();
        String type = cache.getName();
        cache.put(1, connectTo(0).binary().builder(type).setField("a", 1).build());
        cache.put(2, connectTo(1).binary().builder(type).setField("b", "x".repeat(70_000)).setField("a", 2).build());

        ClientCache<Integer, BinaryObject> reader = connectTo(2).cache(cache.getName()).withKeepBinary();
        assertEquals(List.of(1, 2), List.of(reader.get(1).field("a"), reader.get(2).field("a")));
        assertEquals(Set.of("a", "b"), Set.copyOf(reader.get(2).type().fieldNames()));
        assertFailsWith("fieldName=a, fieldType=int", () -> connectTo(0).binary().builder(type).setField("a", "one").build());
    }

    @Test
    void sharedAndCyclicReferencesSurvive() {
        var ada = new Samples.Person("Ada", new Samples.Address("London"));
        ada.friend = new Samples.Person("Charles", ada.home);
        ada.friend.friend = ada;
        ClientCache<Integer, Object> cache = newCache();
        cache.put(1, ada);
        var read = (Samples.Person) cache.get(1);
        assertSame(read, read.friend.friend);
        assertSame(read.home, read.friend.home);

        cache.put(2, new ArrayList<>(List.of(ada, ada.friend, ada)));
        assertEquals(List.of(ada, ada.friend, ada), cache.get(2));
    }

    /**
     * The client sends such an object inside its parent's bytes, and its address is a handle into that parent. Ignite
     * stores it with the handle dangling.
     */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void anObjectCutOutOfAnotherStandsAlone() {
        var ada = new Samples.Person("Ada", new Samples.Address("London"));
        ada.friend = new Samples.Person("Charles", ada.home);
        BinaryObject charles = client.binary().<BinaryObject>toBinary(ada).field("friend");
        ClientCache<Object, Object> cache = newCache();
        cache.put(1, charles);
        assertEquals(ada.friend, connectTo(2).cache(cache.getName()).get(1));
    }

    /** The affinity field is named {@code id}, and so matches neither of the two. */
    @Test
    void aFieldNameMayRepeatInAClassHierarchy() {
        ClientCache<Object, Object> cache = newCache();
        cache.put(new Samples.Derived("base", 7), new Samples.Derived("other", 8));
        ClientCache<Object, Object> reader = connectTo(1).cache(cache.getName());
        assertEquals(new Samples.Derived("other", 8), reader.get(new Samples.Derived("base", 7)));
        assertFalse(reader.containsKey(new Samples.Derived("other", 7)));

        BinaryObject value = reader.<Object, BinaryObject>withKeepBinary().get(new Samples.Derived("base", 7));
        assertEquals(List.of("other", 8), List.of(value.field("Samples$Base.id"), value.field("Samples$Derived.id")));
    }

    @Test
    void anAffinityFieldMayBeNull() {
        ClientCache<Object, Integer> cache = newCache();
        cache.put(new Samples.Pair(null, 1), 1);
        assertEquals(1, connectTo(1).cache(cache.getName()).get(new Samples.Pair(null, 1)));
    }

    /** Ignite compares bytes, which differ within each pair. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void equalKeysThatJavaWritesDifferentlyAreOneKey() {
        IgniteClient full = connectWithFooters(false);
        var oslo = new Samples.Address("Oslo");
        BinaryObject cutOut = full.binary().<BinaryObject>toBinary(new Samples.Person("Ada", oslo)).field("home");
        Object binaryGreen = client.binary().toBinary(Samples.Color.GREEN);
        // These two strings have one hash, so a hash set keeps them in the order in which they came.
        Object[][] pairs = {
            {new Samples.Pair(oslo, oslo), new Samples.Pair(oslo, new Samples.Address("Oslo"))},
            {new Samples.Pair(1, new HashSet<>(List.of("Aa", "BB"))), new Samples.Pair(1, new HashSet<>(List.of("BB", "Aa")))},
            {new Samples.Pair(2, binaryGreen), new Samples.Pair(2, Samples.Color.GREEN)},
            {new Samples.Pair(3, cutOut), new Samples.Pair(3, client.binary().toBinary(oslo))},
        };
        ClientCache<Object, Integer> cache = newCache();
        for (int index = 0; index < pairs.length; index++) {
            full.cache(cache.getName()).put(pairs[index][0], index);
            assertEquals(index, cache.get(pairs[index][1]));
        }
        var scanned = cache.query(new ScanQuery<Object, Integer>()).getAll();
        assertEquals(pairs.length, scanned.size());
        assertTrue(scanned.stream().anyMatch(entry -> entry.getKey().equals(pairs[0][0])));
    }

    /** A tree map is raw data, and here holds a handle to the address outside it. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void aHandleInRawDataKeepsItsTarget() {
        var oslo = new Samples.Address("Oslo");
        var inner = new Samples.Pair(1, new TreeMap<>(Map.of("home", oslo)));
        var outer = new Samples.Pair(oslo, inner);
        IgniteClient full = connectWithFooters(false);
        ClientCache<Object, Object> cache = full.createCache(newConfig());
        cache.put(outer, full.binary().<BinaryObject>toBinary(outer).field("second"));
        assertEquals(inner, cache.get(outer));
        assertEquals(outer, cache.query(new ScanQuery<>()).getAll().get(0).getKey());
    }

    @Test
    @Tag(FIRESTEEL_ONLY)
    void aProxyIsAValue() {
        ClientCache<Integer, Supplier<?>> cache = newCache();
        cache.put(1, Samples.Answering.proxy("yes"));
        assertEquals("yes", connectTo(1).<Integer, Supplier<?>>cache(cache.getName()).get(1).get());
    }

    @Test
    void aLargeValue() {
        byte[] value = new byte[20 << 20];
        new Random(1).nextBytes(value);
        ClientCache<Integer, byte[]> cache = connectTo(0).createCache(newConfig());
        cache.put(1, value);
        assertArrayEquals(value, connectTo(1).<Integer, byte[]>cache(cache.getName()).get(1));
    }

    /** The other half, with the same keys, is pyignite/shared_keys.py. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void keysThatPyigniteWroteAreTheSameKeysHere() {
        BinaryObject twin = sharedKey("twin", 4);
        var instant = new Timestamp(1_700_000_000_000L);
        instant.setNanos(456_789);
        List<Object> keys = List.of(
            7, 7L, 2.5, true, "ключ 🔑", new BigDecimal("-1234567890123456789012.5"), new Date(1_700_000_000_000L),
            sharedKey("plain", 1), sharedKey("größe", -2), sharedKey("x".repeat(226), 3),
            'é', new byte[] {1, -2}, UUID.fromString("f81d4fae-7dec-11d0-a765-00a0c91e6bf6"), instant, Double.NaN,
            client.binary().builder("SharedBag")
                .setField("prices", new BigDecimal[] {new BigDecimal("1.5")})
                .setField("counts", new HashMap<>(Map.of("a", 1L, "b", 2L)))
                .build(),
            client.binary().builder("SharedPair").setField("first", twin).setField("second", twin).build());
        ClientCache<Object, BinaryObject> cache = client.cache("shared-keys").withKeepBinary();
        for (int position = 0; position < keys.size(); position++) {
            var note = client.binary().builder("SharedNote").setField("author", "java").setField("position", position);
            BinaryObject previous = cache.getAndPut(keys.get(position), note.build());
            assertEquals(List.of("python", position), List.of(previous.field("author"), previous.field("position")));
        }
    }

    private BinaryObject sharedKey(String name, int number) {
        return client.binary().builder("SharedKey").setField("name", name).setField("number", number).build();
    }
}
