import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.util.List;
import java.util.Set;
import java.util.regex.Pattern;
import org.apache.ignite.client.ClientCollectionConfiguration;
import org.apache.ignite.client.IgniteClient;
import org.junit.jupiter.api.Test;

class StructuresRecoveryTest extends OwnNodesTestBase {
    private static final List<String> SETS = List.of("spread", "colocated");

    private IgniteClient clientOf(Node node) {
        return connect(config -> config.setAddresses(node.address()));
    }

    /** The token in the answer to a REST command. */
    private static long token(Node node, String command) throws IOException {
        String answer = node.fetch(node.httpPort, "/ignite?cmd=" + command);
        var token = Pattern.compile("\"token\":(\\d+)").matcher(answer);
        assertTrue(token.find(), answer);
        return Long.parseLong(token.group(1));
    }

    /** Passes the lock from its holder to another, whose token it returns. */
    private static long passLock(Node node, long holdersToken) throws IOException {
        node.fetch(node.httpPort, "/ignite?cmd=unlock&key=lock&owner=first&token=" + holdersToken);
        return token(node, "lock&key=lock&owner=second");
    }

    private void assertIntact(Node node) {
        IgniteClient reader = clientOf(node);
        assertEquals(42, reader.atomicLong("counter", 0, false).get());
        for (String name : SETS) {
            assertEquals(Set.of(1, "two"), Set.of(reader.set(name, null).toArray()));
            assertFalse(reader.set(name, null).add("two"));
        }
        assertTrue(reader.cacheNames().isEmpty());
    }

    @Test
    void structuresOutliveACrashAndComeBackFromASnapshot() throws Exception {
        Node persistent = new Node(LOOPBACK, null, "--persistence", "--data-dir=" + folder.resolve("data"));
        IgniteClient writer = clientOf(persistent);
        writer.atomicLong("counter", 41, true).incrementAndGet();
        for (String name : SETS) {
            var config = new ClientCollectionConfiguration().setColocated(name.equals("colocated"));
            writer.set(name, config).addAll(List.of(1, "two"));
        }
        long first = token(persistent, "lock&key=lock&owner=first&lease=600000");
        persistent.kill();
        persistent.start();
        assertIntact(persistent);

        String backups = folder.resolve("backups").toString();
        firesteel("snapshot", "create", backups, "all", persistent.admin());
        long second = passLock(persistent, first);
        Node fresh = new Node(LOOPBACK, null);
        firesteel("snapshot", "restore", backups, "all", fresh.admin());
        assertIntact(fresh);
        // The snapshot knows nothing of the second token.
        assertTrue(first < second && second < passLock(fresh, first));
    }
}
