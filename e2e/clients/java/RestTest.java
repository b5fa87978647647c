import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.math.BigDecimal;
import java.net.URI;
import java.net.URLEncoder;
import java.sql.Timestamp;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.lang.IgniteBiTuple;
import org.apache.ignite.lang.IgniteUuid;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** What Java and the REST API at {@code REST_URL} see of each other's entries. Ignite's REST module is not to be had. */
@Tag(ClusterTestBase.FIRESTEEL_ONLY)
class RestTest extends ClusterTestBase {
    enum Rank { MATE, SKIPPER }

    static class Harbour {
        String town;
        short berth;
    }

    static class Sailor {
        long id;
        String name;
        float height;
        BigDecimal pay;
        Timestamp signedOn;
        byte[] photo;
        Rank rank;
        Harbour home;
        Harbour[] visited;
        List<Integer> watches;
    }

    static class Cabin {
        int deck;
        String ship;
    }

    static class Parrot {
        String name;
        int age;
    }

    private ClientCache<Object, Object> cache;

    @BeforeEach
    void createCache() {
        cache = newCache();
    }

    /** The JSON of the response. The parameters are names and values in turn. */
    private String rest(String command, String... parameters) throws IOException {
        var url = new StringBuilder(System.getenv("REST_URL") + "?cmd=" + command + "&cacheName=" + cache.getName());
        for (int i = 0; i < parameters.length; i += 2) {
            url.append('&').append(parameters[i]).append('=').append(URLEncoder.encode(parameters[i + 1], UTF_8));
        }
        try (var stream = URI.create(url.toString()).toURL().openStream()) {
            var envelope = new String(stream.readAllBytes(), UTF_8);
            assertTrue(envelope.startsWith("{\"successStatus\":0,"), envelope);
            return envelope.replaceFirst(".*?\"response\":(.*?)(,\"affinityNodeId\":[^,]*)?}$", "$1");
        }
    }

    @Test
    void anObjectOfJavaIsReadChangedAndPutBackAsItsClass() throws IOException {
        var sailor = new Sailor();
        sailor.id = 1;
        sailor.name = "Åse 🧭";
        sailor.height = 1.7f;
        sailor.pay = new BigDecimal("12345678901234567890.50");
        sailor.signedOn = Timestamp.from(Instant.parse("2018-02-18T01:01:01.000000007Z"));
        sailor.photo = new byte[] {4, 1, -2};
        sailor.rank = Rank.MATE;
        sailor.home = new Harbour();
        sailor.home.town = "Bergen";
        sailor.visited = new Harbour[] {sailor.home};
        sailor.watches = new ArrayList<>(List.of(4, 8));
        cache.put("java", sailor);

        var json = rest("get", "key", "java");
        assertTrue(json.contains("\"signedOn\":\"2018-02-18 01:01:01.000000007\""), json);
        rest("put", "key", "rest", "valueType", Sailor.class.getName(), "val", json.replace("MATE", "SKIPPER"));

        var back = (Sailor) connectTo(1).cache(cache.getName()).get("rest");
        assertEquals(
            List.of(sailor.id, sailor.name, sailor.height, sailor.pay, sailor.signedOn, sailor.watches, Rank.SKIPPER),
            List.of(back.id, back.name, back.height, back.pay, back.signedOn, back.watches, back.rank));
        assertArrayEquals(sailor.photo, back.photo);
        assertEquals(List.of("Bergen", "Bergen"), List.of(back.home.town, back.visited[0].town));
    }

    @Test
    void aTypeThatOnlyRestHasWrittenIsReadAsItsClassOrInBinaryForm() throws IOException {
        rest("put", "key", "a", "valueType", Parrot.class.getName(), "val", "{\"name\": \"Polly\", \"age\": 80}");
        var parrot = (Parrot) cache.get("a");
        assertEquals(List.of("Polly", 80), List.of(parrot.name, parrot.age));

        rest("put", "key", "b", "valueType", "Manifest", "val", "{\"tons\": 3000000000, \"hold\": {\"casks\": [1.5]}}");
        var manifest = (BinaryObject) cache.withKeepBinary().get("b");
        assertEquals(3_000_000_000L, manifest.<Long>field("tons"));
        assertEquals(Map.of("casks", List.of(1.5)), manifest.field("hold"));

        cache.put("c", new IgniteBiTuple<>("left", 2));
        assertEquals("{\"key\":\"left\",\"value\":2}", rest("get", "key", "c"));
    }

    @Test
    void aKeyIsOneEntryForBoth() throws IOException {
        var cabin = new Cabin();
        cabin.deck = 2;
        cabin.ship = "Fram";
        var uuid = UUID.randomUUID();
        var igniteUuid = IgniteUuid.randomUuid();
        Object[][] keys = {
            {7, "int", "7"},
            {7L, "long", "7"},
            {"7", "string", "7"},
            {new BigDecimal("7.50"), "java.math.BigDecimal", "7.50"},
            {uuid, "uuid", uuid.toString()},
            {igniteUuid, "IgniteUuid", igniteUuid.toString()},
            {Timestamp.from(Instant.parse("1969-07-20T20:17:40.5Z")), "timestamp", "1969-07-20 20:17:40.5"},
            {cabin, Cabin.class.getName(), "{\"ship\": \"Fram\", \"deck\": 2}"},
        };
        for (var key : keys) {
            var type = (String) key[1];
            cache.put(key[0], "java");
            assertEquals("\"java\"", rest("getput", "keyType", type, "key", (String) key[2], "val", "rest"), type);
            assertEquals("rest", cache.get(key[0]));
        }
        assertEquals(keys.length, cache.size());

        rest("put", "key", "id", "valueType", "IgniteUuid", "val", igniteUuid.toString());
        assertEquals(igniteUuid, cache.get("id"));
    }

    @Test
    void aCounterIsJavasAtomicLong() throws IOException {
        assertEquals("17", rest("incr", "key", cache.getName(), "init", "15", "delta", "2"));
        try (var counter = client.atomicLong(cache.getName(), 0, false)) {
            assertEquals(18, counter.incrementAndGet());
            assertEquals("8", rest("decr", "key", cache.getName(), "delta", "10"));
        }
    }
}
