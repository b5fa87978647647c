import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNotEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Collections;
import java.util.Date;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.concurrent.TimeUnit;
import java.util.function.UnaryOperator;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import javax.cache.expiry.CreatedExpiryPolicy;
import javax.cache.expiry.Duration;
import org.apache.ignite.Ignite;
import org.apache.ignite.Ignition;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.cache.QueryEntity;
import org.apache.ignite.cache.QueryIndex;
import org.apache.ignite.cache.affinity.rendezvous.RendezvousAffinityFunction;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.cache.query.SqlFieldsQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientCacheConfiguration;
import org.apache.ignite.client.ClientException;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.cluster.ClusterState;
import org.apache.ignite.configuration.BinaryConfiguration;
import org.apache.ignite.configuration.CacheConfiguration;
import org.apache.ignite.configuration.ClientConfiguration;
import org.junit.jupiter.api.AfterAll;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeAll;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** Unless a test starts a node of its own, the target is the three nodes that `run` has started. */
class ImportTest {
    /** Of a cache that is interrupted. The search for this count never asks for the one that is held. */
    private static final int PARTITIONS = 100;
    private static final int HELD = 60;

    private static Ignite ignite;
    private static IgniteClient writer;

    /** The working folder of the test's commands. */
    @TempDir Path folder;
    private final List<AutoCloseable> opened = new ArrayList<>();

    @BeforeAll
    static void startSource() {
        ignite = Source.start();
        writer = Source.client();
    }

    @AfterAll
    static void stopSource() {
        writer.close();
        ignite.close();
    }

    @AfterEach
    void tidy() throws Exception {
        for (AutoCloseable resource : opened)
            resource.close();
        ignite.cluster().state(ClusterState.ACTIVE);
        ignite.destroyCaches(ignite.cacheNames());
    }

    @Test
    void cachesComeWithTheirConfigurationAndEveryTypeThatJavaNeeds() throws Exception {
        Map<Object, Object> orders = new HashMap<>();
        for (int number = 0; number < 700; number++)
            orders.put(new Model.OrderKey(number), new Model.Order(number));
        QueryEntity entity = new QueryEntity("java.lang.Long", "Row").addQueryField("name", "java.lang.String", null);
        writer.createCache(named("orders").setBackups(1).setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL))
            .putAll(orders);
        writer.createCache(named("Ödd ones")).putAll(Model.oddities());
        writer.createCache(named("everywhere").setCacheMode(CacheMode.REPLICATED)).putAll(numbers(600));
        writer.createCache(named("empty").setQueryEntities(entity)).put(1, new Model.Unused());
        writer.cache("empty").clear();
        fill("odd count", 37, numbers(5000));
        fill("left out", 1, numbers(1));
        ignite.cluster().state(ClusterState.ACTIVE_READ_ONLY);

        Relay relay = open(new Relay());
        String output = start(relay.address(), "--skip-cache", "left out", "--class", Model.Unused.class.getName())
            .exits(0, "Imported 0 of 6307 entries.", "Imported 5 caches with 6307 entries, and the counts agree.");
        assertFalse(output.contains("warning") || Files.exists(resumeFile()), output);
        // The caches have 1,024, 512 and 37 partitions.
        assertEquals(List.of(1, 2, 3), Stream.of(600, 100, 20).map(it -> count(relay, it)).toList());

        // This client has written nothing, so all that it knows of types it has from the cluster.
        IgniteClient reader = reader();
        assertEquals(Model.oddities(), contents(reader, "Ödd ones"));
        assertEquals(orders, contents(reader, "orders"));
        assertEquals(orders, reader.cache("orders").getAll(orders.keySet()));
        assertEquals(numbers(600), contents(reader, "everywhere"));
        assertEquals(numbers(5000), contents(reader, "odd count"));
        assertEquals(List.of("n"), List.copyOf(reader.binary().type(Model.Unused.class.getName()).fieldNames()));
        assertFalse(reader.cacheNames().contains("left out"));
        for (String name : List.of("orders", "everywhere", "empty"))
            assertEquals(settings(writer, name), settings(reader, name));
        int partition = ignite.affinity("orders").partition(new Model.OrderKey(3));
        var together = reader.cache("orders").query(new ScanQuery<>().setPartition(partition)).getAll();
        assertEquals(100, together.size(), "the orders of one customer");
    }

    @Test
    void tablesComeWithTheColumnsAndIndexesThatTheyHaveNow() throws Exception {
        String region = "data_region=" + Source.REGION;
        var person = new QueryEntity("java.lang.Long", "shop.Person").addQueryField("age", "java.lang.Integer", "years")
            .addQueryField("name", "java.lang.String", null)
            .setIndexes(List.of(new QueryIndex("age").setName("byAge"), new QueryIndex("name").setName("gone")));
        ClientCache<Long, BinaryObject> people = writer.createCache(named("people").setQueryEntities(person));
        for (long id = 0; id < 300; id++)
            people.put(id, writer.binary().builder("shop.Person").setField("age", (int)id % 60)
                .setField("name", "person " + id).build());
        Stream.of(
            "CREATE TABLE city (id INT PRIMARY KEY, name VARCHAR(9) NOT NULL, old INT, size BIGINT DEFAULT 7, "
                + "founded DATE DEFAULT DATE '2001-02-03', \"seen at\" TIMESTAMP) WITH \"" + region + "\"",
            "CREATE TABLE street (name VARCHAR, city INT, id BIGINT, PRIMARY KEY (id, city)) "
                + "WITH \"affinity_key=city,backups=1,key_type=StreetKey,cache_name=streets," + region + "\"",
            "INSERT INTO city (id, name, old) SELECT x, 'city ' || x, 1 FROM TABLE(SYSTEM_RANGE(1, 20))",
            "INSERT INTO street SELECT 'street ' || x, MOD(x, 25), x FROM TABLE(SYSTEM_RANGE(1, 400))",
            // None of these shows in a cache's configuration.
            "ALTER TABLE city DROP COLUMN old",
            "ALTER TABLE city ADD COLUMN (tax DECIMAL(7, 3), area VARCHAR(4))",
            "CREATE INDEX city_tax ON city (tax DESC, name)",
            "CREATE INDEX street_name ON street (name)",
            "CREATE INDEX later ON \"people\".person (name, years DESC)",
            "DROP INDEX \"people\".gone",
            "UPDATE city SET tax = id * 0.125, \"seen at\" = TIMESTAMP '2024-02-29 12:30:00.25' WHERE id > 4"
        ).forEach(statement -> sql(writer, statement));
        ignite.cluster().state(ClusterState.ACTIVE_READ_ONLY);

        String output = start(Source.ADDRESS).exits(0, "3 caches with 720 entries");
        assertFalse(output.contains("warning"), output);

        IgniteClient reader = reader();
        for (String query : List.of("SELECT * FROM city ORDER BY id", "SELECT * FROM street WHERE id = 7 AND city = 7",
            "SELECT c.name, COUNT(*) FROM city c JOIN street s ON s.city = c.id GROUP BY c.name ORDER BY 1",
            "SELECT _KEY, name FROM \"people\".person WHERE years BETWEEN 7 AND 8 ORDER BY 1")) {
            assertNotEquals("[]", sql(writer, query), query);
            assertEquals(sql(writer, query), sql(reader, query), query);
        }
        String indexes = sql(reader, "SELECT index_name, columns FROM SYS.INDEXES");
        for (String index : List.of("CITY_TAX, \"TAX\" DESC, \"NAME\" ASC", "LATER, \"NAME\" ASC, \"YEARS\" DESC", "BYAGE"))
            assertTrue(indexes.contains(index), indexes);
        assertFalse(indexes.contains("GONE") || indexes.contains("proxy"), indexes);
        while (!sql(reader, "EXPLAIN SELECT id FROM street WHERE name = 'street 9'").contains("STREET_NAME"))
            Thread.sleep(20);

        sql(reader, "INSERT INTO city (id, name) VALUES (21, 'new')");
        sql(reader, "INSERT INTO street VALUES ('new', 21, 401)");
        String added = "SELECT size, founded FROM city c, street s WHERE s.city = c.id AND s.id = 401";
        assertEquals("[[7, 2001-02-03]]", sql(reader, added));
        ClientCache<BinaryObject, BinaryObject> streets = reader.cache("streets").withKeepBinary();
        Map.of(21L, "street 21", 401L, "new").forEach((id, name) -> assertEquals(name,
            streets.get(reader.binary().builder("StreetKey").setField("CITY", 21).setField("ID", id).build())
                .field("NAME")));
        for (String refused : List.of("INSERT INTO street VALUES ('twice', 21, 21)", "INSERT INTO city (id) VALUES (22)",
            "UPDATE city SET area = 'too long'", "SELECT old FROM city"))
            assertThrows(ClientException.class, () -> sql(reader, refused), refused);
    }

    @Test
    void entriesExpireByThePolicyOfTheirCache() throws Exception {
        fill("brief", 1, numbers(3));
        var policy = new CreatedExpiryPolicy(new Duration(TimeUnit.MILLISECONDS, 1));
        ClientCache<Object, Object> here = reader().createCache(named("brief").setExpiryPolicy(policy));
        // Whether the count sees them is a race.
        start(Source.ADDRESS).awaitOutput("brief  3       3");
        while (here.containsKey(0))
            Thread.sleep(20);
    }

    @Test
    void aKilledImportResumesWhereItWas() throws Exception {
        Relay relay = interruptible("killed");
        try (Command killed = start(relay.address(), "--parallel=1", "--replace")) {
            relay.awaitHeld();
            killed.awaitOutput("Imported 0 of");
            while (saved("done") < HELD)
                Thread.sleep(20);
        }
        assertEquals(1800, reader().cache("killed").size());
        relay.release();
        relay.scanned.clear();
        start(relay.address(), "--replace").exits(0, "Resuming", "Imported 1800 of 3000", "counts agree");
        assertEquals(numbers(3000), contents(reader(), "killed"));
        assertEquals(List.of(false, false, true), Stream.of(0, HELD - 1, HELD).map(relay.scanned::contains).toList());
    }

    @Test
    void aSourceThatIsDownIsWaitedForOrResumedFrom() throws Exception {
        Relay relay = interruptible("outage");
        Command impatient = start(relay.address(), "--parallel=1", "--patience=0s");
        relay.awaitHeld();
        relay.setDown(true);
        impatient.exits(1, "the cache \"outage\": the source at " + relay.address() + " broke off", "resumes it");
        assertEquals(HELD, saved("done"));

        Relay second = open(new Relay().holding(HELD + 10));
        Command patient = start(relay.address() + "," + second.address());
        second.awaitHeld();
        second.setDown(true);
        patient.awaitOutput("trying again");
        relay.release();
        relay.setDown(false);
        patient.exits(0, "Resuming", "counts agree");
        assertEquals(numbers(3000), contents(reader(), "outage"));
    }

    @Test
    void aPersistentTargetMayRestartMeanwhile() throws Exception {
        Relay relay = interruptible("restart");
        Node node = new Node("--persistence", "--data-dir=data");
        Command running = start(relay.address(), "--parallel=1", node.admin);
        relay.awaitHeld();
        node.process.close();
        relay.release();
        running.awaitOutput("trying again");
        node.start();
        running.exits(0, "counts agree");
        assertEquals(numbers(3000), contents(client(node.client), "restart"));
    }

    @Test
    void aTargetThatHasLostItsMemoryIsFilledAnew() throws Exception {
        Relay relay = interruptible("amnesia");
        Node node = new Node();
        Command running = start(relay.address(), "--parallel=1", node.admin);
        relay.awaitHeld();
        node.process.close();
        node.start();
        relay.release();
        running.exits(1, "unfinished");
        start(relay.address(), node.admin).exits(0, "another cluster", "counts agree");
        assertEquals(numbers(3000), contents(client(node.client), "amnesia"));
    }

    @Test
    void aSourceThatIsWrittenToFailsTheCountAndOnlyThatCacheIsCopiedAnew() throws Exception {
        Relay relay = interruptible("busy");
        fill("calm", 1, numbers(5));
        Command running = start(relay.address(), "--parallel=1");
        relay.awaitHeld();
        writer.cache("busy").remove(0);
        relay.release();
        running.exits(1, "takes writes", "busy   2999    3000    3000", "\"busy\": the source was written to");

        relay.scanned.clear();
        start(relay.address()).exits(1, "holds 3000 entries: pass --replace");
        start(relay.address(), "--replace").exits(0, "2 caches with 3004 entries");
        assertEquals(contents(writer, "busy"), contents(reader(), "busy"));
        assertEquals(0, count(relay, -1), "the cache that had passed");
    }

    @Test
    void keysThatAreOneKeyHereFailTheCount() throws Exception {
        ClientConfiguration fullFooters = Source.clientConfiguration().setAutoBinaryConfigurationEnabled(false)
            .setBinaryConfiguration(new BinaryConfiguration().setCompactFooter(false));
        writer.createCache(named("twins")).put(new Model.Tag(), "compact");
        open(Ignition.startClient(fullFooters)).cache("twins").put(new Model.Tag(), "full");
        start(Source.ADDRESS).exits(1, "twins  2       2       1", "are one key here");
    }

    @Test
    void oldProtocolVersionsServeAsWell() throws Exception {
        fill("old", 3, numbers(300));
        writer.cache("old").put(-1, new Model.Order(1));
        Relay relay = open(new Relay());
        for (int minor : new int[] {1, 3, 4, 6}) {
            relay.newest = minor;
            String output = start(relay.address(), "--replace").exits(0, "301 entries, and the counts agree");
            assertEquals(minor < 6, output.contains("protocol 1." + minor + ".0"), output);
            assertEquals(contents(writer, "old"), contents(reader(), "old"));
        }
    }

    @Test
    void largeValuesAmongSmallOnesComeInSmallerPages() throws Exception {
        fill("large", 1, numbers(1000));
        byte[] large = new byte[9 << 20];
        new Random(1).nextBytes(large);
        // Together they are more than a reply may have.
        for (int key = 1000; key < 1008; key++)
            writer.cache("large").put(key, large);
        Node node = new Node("--memory=1Gi");
        start(Source.ADDRESS, node.admin).exits(0, "1008 entries, and the counts agree");
        assertArrayEquals(large, client(node.client).<Integer, byte[]>cache("large").get(1007));
    }

    @Test
    void whatCannotBeDoneIsRefusedWithItsCauseAndChangesNothing() throws Exception {
        fill("Taken", 1, numbers(2));
        fill("Free", 1, numbers(2));
        IgniteClient reader = reader();
        reader.createCache("Taken").put("mine", 1);
        String own = System.getenv("CLUSTER_ADDRESSES").split(",")[1];
        start(Source.ADDRESS).exits(1, "the cache \"Taken\" exists and holds 1 entry: pass --replace");
        start(Source.ADDRESS, "--cache=free").exits(1, "no cache \"free\", but it has \"Free\"");
        start(Source.ADDRESS, "--replace", "--resume-file=no/such").exits(1, "cannot be written");
        start(own, "--replace").exits(1, "a node of this very cluster");
        start("127.0.0.1:9400").exits(1, "does not answer as Ignite's thin client port");
        start("127.0.0.1:" + freePort()).exits(1, "cannot be reached");
        start("nowhere").exits(2, "write HOST:PORT");
        List<String> anonymous = List.of(Command.FIRESTEEL, "import", "--from", Source.ADDRESS);
        open(new Command(folder, "", anonymous)).exits(1, "refused the login");
        List<String> mistaken = List.of(Command.FIRESTEEL, "import", "--from", Source.ADDRESS, "--user", Source.LOGIN);
        assertFalse(open(new Command(folder, "sesame", mistaken)).exits(1, "refused the login").contains("sesame"));
        assertEquals(Map.of("mine", 1), contents(reader, "Taken"));
        assertFalse(reader.cacheNames().contains("Free") || Files.exists(resumeFile()));

        start(Source.ADDRESS, "--cache=Free").exits(0, "1 cache with 2 entries");
        assertEquals(Map.of("mine", 1), contents(reader, "Taken"));
    }

    @Test
    void aRegionThatTheTargetLacksMustBeMapped() throws Exception {
        fill("placed", 1, numbers(2));
        Files.writeString(folder.resolve("node.yaml"), "dataRegions: [{name: Other, size: 16Mi}]");
        Node node = new Node("--config=node.yaml");
        start(Source.ADDRESS, node.admin).exits(1, "no data region \"" + Source.REGION + "\"", "--data-region");
        start(Source.ADDRESS, node.admin, "--data-region=Other").exits(0);
        assertEquals("Other", client(node.client).cache("placed").getConfiguration().getDataRegionName());
    }

    @Test
    void aTerminalGetsABarInPlaceOfLines() throws Exception {
        Relay relay = interruptible("watched");
        String line = "stty cols 100 rows 24; %s import --user=%s --from=%s"
            .formatted(Command.FIRESTEEL, Source.LOGIN, relay.address());
        Command watched = open(new Command(folder, Source.LOGIN, List.of("script", "-qefc", line, "/dev/null")));
        watched.awaitOutput("/3,000 entries");
        relay.release();
        assertFalse(watched.exits(0, "Importing [", "counts agree").contains("Imported 0 of"));
    }

    /** A cluster of one, on ports of its own. */
    private final class Node {
        final String admin = "--admin=127.0.0.1:" + freePort();
        final String client = "127.0.0.1:" + freePort();
        private final List<String> words = new ArrayList<>(List.of("node", "--peer-port=" + freePort()));
        Command process;

        Node(String... flags) throws Exception {
            words.add("--admin-port=" + admin.split(":")[1]);
            words.add("--client-port=" + client.split(":")[1]);
            words.add("--http-port=" + freePort());
            words.addAll(List.of(flags));
            start();
        }

        void start() throws Exception {
            process = open(Command.firesteel(folder, words));
            process.awaitOutput(" ready ");
        }
    }

    private <T extends AutoCloseable> T open(T resource) {
        opened.add(resource);
        return resource;
    }

    private Command start(String from, String... flags) throws IOException {
        return open(Command.firesteel(folder, List.of("import", "--from", from, "--user", Source.LOGIN), flags));
    }

    /** Fills a cache with 30 entries in each partition, and returns a relay that holds its import part way. */
    private Relay interruptible(String name) throws IOException {
        fill(name, PARTITIONS, numbers(30 * PARTITIONS));
        return open(new Relay().holding(HELD));
    }

    private Path resumeFile() {
        return folder.resolve("firesteel-import.json");
    }

    private int saved(String field) throws IOException {
        Matcher matcher = Pattern.compile('"' + field + "\": (\\d+)").matcher(Files.readString(resumeFile()));
        assertTrue(matcher.find());
        return Integer.parseInt(matcher.group(1));
    }

    private IgniteClient reader() {
        return client(System.getenv("CLUSTER_ADDRESSES").split(","));
    }

    private IgniteClient client(String... addresses) {
        return open(Ignition.startClient(new ClientConfiguration().setAddresses(addresses)));
    }

    private static int count(Relay relay, int partition) {
        return Collections.frequency(relay.scanned, partition);
    }

    private static ClientCacheConfiguration named(String name) {
        return new ClientCacheConfiguration().setName(name).setDataRegionName(Source.REGION);
    }

    private static void fill(String name, int partitions, Map<Object, Object> entries) {
        ignite.createCache(new CacheConfiguration<>(name).setDataRegionName(Source.REGION)
            .setAffinity(new RendezvousAffinityFunction(false, partitions)));
        writer.cache(name).putAll(entries);
    }

    private static Map<Object, Object> numbers(int count) {
        Map<Object, Object> entries = new HashMap<>();
        for (int key = 0; key < count; key++)
            entries.put(key, "value " + key);
        return entries;
    }

    private static Map<Object, Object> contents(IgniteClient client, String cache) {
        Map<Object, Object> entries = new HashMap<>();
        client.cache(cache).query(new ScanQuery<>()).forEach(entry -> entries.put(entry.getKey(), entry.getValue()));
        return entries;
    }

    /** The rows as text. A DATE is a java.sql.Date from Ignite, and a java.util.Date from here. */
    private static String sql(IgniteClient client, String statement) {
        UnaryOperator<Object> plain = it -> it != null && it.getClass() == Date.class
            ? new java.sql.Date(((Date)it).getTime()) : it;
        return client.query(new SqlFieldsQuery(statement)).getAll().stream()
            .map(row -> row.stream().map(plain).toList()).toList().toString();
    }

    private static List<Object> settings(IgniteClient client, String cache) {
        ClientCacheConfiguration it = client.cache(cache).getConfiguration();
        return List.of(it.getCacheMode(), it.getAtomicityMode(), it.getBackups(), it.getDataRegionName(),
            it.getWriteSynchronizationMode(), it.getPartitionLossPolicy(), List.of(it.getQueryEntities()));
    }

    private static int freePort() throws IOException {
        try (ServerSocket socket = new ServerSocket(0, 1, InetAddress.getLoopbackAddress())) {
            return socket.getLocalPort();
        }
    }
}
