import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.sql.SQLException;
import org.apache.ignite.cluster.ClusterState;
import org.junit.jupiter.api.Test;

/** The quotas and the timeout of a node, and its restart and loss. */
class JdbcLimitsTest extends OwnNodesTestBase {
    /** 40,000 rows of 400 bytes, which is twice the quota below. */
    private static final String SORT =
        "SELECT a.n * 200 + b.n AS k, CONCAT(a.n, REPEAT('x', 400), b.n) FROM t a, t b ORDER BY k DESC";

    private static Jdbc withNumbers(Node node) throws SQLException {
        var db = Jdbc.open(node.address());
        db.update("CREATE TABLE t (n INT PRIMARY KEY, m INT) WITH \"backups=1\"");
        db.fill("t", 200, n -> new Object[] {n, n});
        return db;
    }

    @Test
    void aSortPastItsQuotaSpills() throws IOException, InterruptedException, SQLException {
        var node = new Node(LOOPBACK, null, "--sql-query-memory=8Mi", "--sql-spill-dir=" + folder.resolve("spill"));
        try (var db = withNumbers(node); var rows = db.prepare(SORT).executeQuery()) {
            String metrics = node.fetch(node.adminPort, "/metrics");
            assertTrue(metrics.lines().anyMatch(line -> line.matches("firesteel_sql_spilled_bytes_total [1-9].*")), metrics);
            for (int k = 39_999; k >= 0; k--) {
                assertTrue(rows.next());
                assertEquals(k, rows.getInt(1));
            }
            assertEquals(false, rows.next());
        }
    }

    @Test
    void aQueryThatCannotSpillOrTakesTooLongFailsAndNamesTheSetting() throws IOException, InterruptedException, SQLException {
        var node = new Node(LOOPBACK, null,
            "--sql-query-memory=8Mi", "--sql-spill-dir=" + folder.resolve("spill"), "--sql-spill-limit=1Mi", "--sql-timeout=2s");
        try (var db = Jdbc.open(node.address() + "?queryTimeout=100"); var untimed = withNumbers(node)) {
            db.refuses("50000", "--sql-spill-limit", SORT);
            untimed.refuses("57014", "timeout",
                "SELECT COUNT(*) FROM t a, t b, t c, t d, t e WHERE a.n + b.n + c.n + d.n + e.n = 1");
            db.expect("200", "SELECT COUNT(*) FROM t");
        }
    }

    @Test
    void aPersistentTableAndItsIndexOutliveTheirNode() throws IOException, InterruptedException, SQLException {
        var node = new Node(LOOPBACK, null, "--data-dir=" + folder.resolve("data"), "--persistence");
        try (var db = withNumbers(node)) {
            db.update("CREATE INDEX by_m ON t (m)");
        }
        node.kill();
        node.start();
        try (var db = Jdbc.open(node.address())) {
            JdbcTestBase.awaitRows(db, "READY,200", "SELECT state, entries FROM SYS.LOCAL_INDEXES WHERE index_name = 'BY_M'");
            db.expect("198; 199", "SELECT n FROM t WHERE m > 197 ORDER BY m");
            connect(config -> config.setAddresses(node.address())).cluster().state(ClusterState.ACTIVE_READ_ONLY);
            db.refuses("90097", "read-only", "DELETE FROM t");
        }
    }

    @Test
    void afterANodeIsKilledAQueryIsRightOrFails() throws IOException, InterruptedException, SQLException {
        var first = new Node(LOOPBACK, null);
        new Node(LOOPBACK, first);
        var third = new Node(LOOPBACK, first);
        try (var db = withNumbers(first)) {
            JdbcTestBase.awaitRows(db, "2048,3",
                "SELECT COUNT(*), COUNT(DISTINCT node_id) FROM SYS.PARTITION_STATES WHERE state = 'OWNING'");
            third.kill();
            for (int answered = 0; answered < 10; ) {
                try {
                    db.expect("200,19900", "SELECT COUNT(*), SUM(a.n) FROM t a JOIN t b ON a.m = 199 - b.m");
                    answered++;
                } catch (SQLException error) {
                    assertEquals("50000", error.getSQLState(), error::getMessage);
                }
            }
        }
    }
}
