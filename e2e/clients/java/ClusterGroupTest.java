import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.Collection;
import java.util.Comparator;
import java.util.List;
import java.util.Set;
import java.util.UUID;
import org.apache.ignite.client.ClientCluster;
import org.apache.ignite.cluster.ClusterNode;
import org.junit.jupiter.api.Test;

class ClusterGroupTest extends ClusterTestBase {
    private static final String PORT = "clientListenerPort";

    private static int portOf(int node) {
        return Integer.parseInt(ADDRESSES.get(node).split(":")[1]);
    }

    @Test
    void everyNodeIsDescribed() {
        Collection<ClusterNode> nodes = connectTo(1).cluster().nodes();
        assertEquals(ADDRESSES.size(), nodes.stream().map(ClusterNode::consistentId).distinct().count());
        assertEquals(ADDRESSES.size(), nodes.stream().map(ClusterNode::order).distinct().count());
        for (ClusterNode node : nodes) {
            assertEquals(node.<Integer>attribute(PORT) == portOf(1), node.isLocal());
            assertTrue(node.addresses().contains("127.0.0.1"));
            assertFalse(node.isClient());
            assertEquals(List.of((byte) 2, (byte) 18), List.of(node.version().major(), node.version().minor()));
        }
    }

    @Test
    void everyFilterSelects() {
        ClientCluster cluster = client.cluster();
        var all = Set.copyOf(cluster.nodes());
        assertEquals(all, Set.copyOf(cluster.nodes()));
        assertEquals(all, Set.copyOf(cluster.forServers().forAttribute(PORT, null).nodes()));
        assertEquals(List.of(), List.copyOf(cluster.forClients().nodes()));
        assertEquals(List.of(), List.copyOf(cluster.forAttribute("no such attribute", null).nodes()));
        assertEquals(List.of(), List.copyOf(cluster.forAttribute(PORT, (long) portOf(2)).nodes()));

        ClusterNode third = cluster.forAttribute(PORT, portOf(2)).node();
        assertEquals(portOf(2), third.<Integer>attribute(PORT));
        assertEquals(all, Set.copyOf(cluster.forHost(third).nodes()));
        assertEquals(all.size() - 1, cluster.forOthers(third).nodes().size());
        var byId = connectTo(0).cluster().forNodeId(third.id(), UUID.randomUUID());
        assertEquals(List.of(third), List.copyOf(byId.nodes()));
        assertNull(cluster.node(UUID.randomUUID()));
        assertEquals(all.stream().min(Comparator.comparing(ClusterNode::order)).get(), cluster.forOldest().node());
    }
}
