import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.ArrayList;
import java.util.List;
import java.util.UUID;
import java.util.function.BooleanSupplier;
import java.util.function.UnaryOperator;
import org.apache.ignite.Ignition;
import org.apache.ignite.cache.CacheWriteSynchronizationMode;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientCacheConfiguration;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.configuration.ClientConfiguration;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.function.Executable;

/**
 * Clients of the three nodes in {@code CLUSTER_ADDRESSES}, new for each test.
 *
 * <p>Tests with the tag {@link #FIRESTEEL_ONLY} check a deliberate difference. The others hold for Ignite too.
 */
abstract class ClusterTestBase {
    static final String FIRESTEEL_ONLY = "firesteel-only";
    static final List<String> ADDRESSES = List.of(System.getenv("CLUSTER_ADDRESSES").split(","));

    private final List<IgniteClient> clients = new ArrayList<>();

    /** A client with the default settings that knows every node. */
    IgniteClient client;

    @BeforeEach
    void connectToAll() {
        client = connect(config -> config);
    }

    @AfterEach
    void disconnect() {
        clients.forEach(IgniteClient::close);
    }

    IgniteClient connect(UnaryOperator<ClientConfiguration> adjust) {
        var config = new ClientConfiguration().setAddresses(ADDRESSES.toArray(String[]::new));
        clients.add(Ignition.startClient(adjust.apply(config)));
        return clients.get(clients.size() - 1);
    }

    /** A client that talks to one node only, and so far knows no types. */
    IgniteClient connectTo(int node) {
        return connect(config -> config.setAddresses(ADDRESSES.get(node)).setClusterDiscoveryEnabled(false));
    }

    static ClientCacheConfiguration newConfig() {
        return new ClientCacheConfiguration()
            .setName("java-" + UUID.randomUUID())
            .setBackups(1)
            .setWriteSynchronizationMode(CacheWriteSynchronizationMode.FULL_SYNC);
    }

    <K, V> ClientCache<K, V> newCache() {
        return client.createCache(newConfig());
    }

    /** Waits for as long as the test's own timeout allows. */
    static void await(BooleanSupplier condition) throws InterruptedException {
        while (!condition.getAsBoolean()) {
            Thread.sleep(20);
        }
    }

    static void assertFailsWith(String text, Executable action) {
        var messages = new StringBuilder();
        for (Throwable cause = assertThrows(Exception.class, action); cause != null; cause = cause.getCause()) {
            messages.append(cause).append('\n');
        }
        assertTrue(messages.toString().contains(text), () -> "expected \"" + text + "\" in " + messages);
    }
}
