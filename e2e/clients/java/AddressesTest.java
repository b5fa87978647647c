import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;
import static org.junit.jupiter.api.Assumptions.assumeTrue;

import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.stream.IntStream;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientCollectionConfiguration;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.client.events.ConnectionEventListener;
import org.apache.ignite.client.events.HandshakeSuccessEvent;
import org.apache.ignite.client.events.RequestEventListener;
import org.apache.ignite.client.events.RequestStartEvent;
import org.apache.ignite.cluster.ClusterNode;
import org.junit.jupiter.api.Test;

/** Where a client with the default settings and one address ends up sending its requests. */
class AddressesTest extends OwnNodesTestBase {
    /** An address of this machine that is not loopback, and that nothing else can reach. */
    private static final String POD = System.getenv("POD_ADDRESS");

    private final Set<Integer> portsUsed = ConcurrentHashMap.newKeySet();
    private final Map<String, Integer> lastPortOf = new ConcurrentHashMap<>();

    private final ConnectionEventListener connections = new ConnectionEventListener() {
        @Override public void onHandshakeSuccess(HandshakeSuccessEvent event) {
            portsUsed.add(event.connectionDescription().remoteAddress().getPort());
        }
    };
    private final RequestEventListener requests = new RequestEventListener() {
        @Override public void onRequestStart(RequestStartEvent event) {
            lastPortOf.put(event.operationName(), event.connectionDescription().remoteAddress().getPort());
        }
    };

    private IgniteClient observe(String address) {
        return connect(config -> config.setAddresses(address).setEventListeners(connections, requests));
    }

    private static void assertServes(ClientCache<Integer, Integer> cache) {
        IntStream.range(0, 20).forEach(key -> cache.put(key, -key));
        IntStream.range(0, 20).forEach(key -> assertEquals(-key, cache.get(key)));
    }

    @Test
    void behindALoadBalancerAClientNeverLeavesItsAddress() throws Exception {
        assumeTrue(POD != null, "needs a network namespace");
        Node first = new Node(POD, null);
        Node second = new Node(POD, first);
        try (var balancer = new Forwarder(second.socket())) {
            IgniteClient outside = observe(balancer.address());
            ClientCache<Integer, Integer> cache = outside.createCache(newConfig());
            assertServes(cache);
            Node third = new Node(POD, first);
            assertServes(cache);
            assertEquals(3, outside.cluster().nodes().size());

            second.stop();
            balancer.switchTo(third.socket());
            assertEquals(-1, onceReconnected(() -> cache.get(1)));
            assertServes(cache);
            assertEquals(2, outside.cluster().nodes().size());
            assertEquals(Set.of(balancer.port()), portsUsed);
        }
    }

    /** The client is told addresses that refuse it, as those of a cluster on loopback do at the far end of a tunnel. */
    @Test
    void throughATunnelAClientKeepsWorkingThoughEveryAddressThatItIsToldRefusesIt() throws Exception {
        Node first = new Node(LOOPBACK, null, "--advertise-client=localhost:" + freePort());
        try (var tunnel = new Forwarder(first.socket())) {
            ClientCache<Integer, Integer> cache = observe(tunnel.address()).createCache(newConfig());
            await(() -> lastPortOf.containsKey("CLUSTER_GROUP_GET_NODE_ENDPOINTS"));
            assertServes(cache);
            Node second = new Node(LOOPBACK, first, "--advertise-client=localhost:" + freePort());
            assertServes(cache);
            tunnel.switchTo(second.socket());
            assertEquals(-1, onceReconnected(() -> cache.get(1)));
            assertServes(cache);
        }
    }

    @Test
    void declaredAddressesAreDiscoveredAndOutliveTheGivenOne() throws Exception {
        assumeTrue(POD != null, "needs a network namespace");
        Node first = new Node(POD, null, "--advertise-client=" + POD, "--consistent-id=a", "--zone=east");
        IgniteClient inside = observe(first.address());
        ClientCache<Integer, Integer> cache = inside.createCache(newConfig().setBackups(2));
        try (var published = new Forwarder(first.socket())) {
            Node second = new Node(POD, first, "--advertise-client=" + published.address(), "--consistent-id=b");
            published.switchTo(second.socket());
            Node third = new Node(POD, first, "--advertise-client=" + POD, "--consistent-id=c", "--zone=west");
            await(() -> cache.get(1) == null && portsUsed.containsAll(Set.of(published.port(), third.clientPort)));
            var byAge = inside.cluster().nodes().stream().sorted(Comparator.comparing(ClusterNode::order));
            assertEquals(List.of("a", "b", "c"), byAge.map(ClusterNode::consistentId).toList());
            assertEquals("c", inside.cluster().forAttribute("firesteel.zone", "west").node().consistentId());
            assertEquals("east", inside.cluster().forOldest().node().dataCenterId());

            IgniteClient western = connect(config -> config
                .setAddresses(first.address())
                .setUserAttributes(Map.of("IGNITE_DATA_CENTER_ID", "west"))
                .setEventListeners(requests));
            await(() -> IntStream.range(0, 20).allMatch(key -> western.cache(cache.getName()).get(key) == null
                && !western.cacheNames().isEmpty() && lastPortOf.get("CACHE_GET_NAMES") == third.clientPort));

            first.stop();
            assertServes(cache);
        }
    }

    @Test
    void aClusterOnLoopbackIsDiscoveredAndStructuresAreAskedOnTheirPrimaries() throws InterruptedException {
        IgniteClient local = observe(ADDRESSES.get(0));
        await(() -> !local.cluster().nodes().isEmpty() && portsUsed.size() == ADDRESSES.size());
        ClientCache<String, Integer> cache = local.createCache(newConfig());
        var spread = local.set("routed", new ClientCollectionConfiguration());
        var primaries = IntStream.range(0, 20).mapToObj(number -> "routed " + number).map(name -> {
            var colocated = local.set(name, new ClientCollectionConfiguration().setColocated(true));
            local.atomicLong(name, 0, true).get();
            colocated.add(1);
            spread.contains(name);
            cache.get(name);
            for (String operation : List.of("ATOMIC_LONG_VALUE_GET", "OP_SET_VALUE_ADD", "OP_SET_VALUE_CONTAINS")) {
                assertEquals(lastPortOf.get("CACHE_GET"), lastPortOf.get(operation), operation);
            }
            colocated.close();
            return lastPortOf.get("CACHE_GET");
        });
        assertTrue(primaries.distinct().count() > 1);
        spread.close();
    }
}
