import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertInstanceOf;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.sql.SQLException;
import java.sql.SQLTimeoutException;
import java.sql.Statement;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.Future;
import java.util.concurrent.FutureTask;
import org.junit.jupiter.api.Test;

/** Handshakes, pages, and the ways to end a statement. */
class JdbcConnectionTest extends JdbcTestBase {
    /** A million million rows, with 1,000 numbers. */
    private static final String PRODUCT = "FROM numbers a, numbers b, numbers c, numbers d";
    private static final String ENDLESS = "SELECT COUNT(*) " + PRODUCT + " WHERE a.n + b.n + c.n + d.n = 1";
    private static final String RUNNING = "SELECT COUNT(*) FROM SYS.SQL_QUERIES WHERE sql = ?";

    private static <T> Future<T> inBackground(Callable<T> work) {
        var task = new FutureTask<>(work);
        var thread = new Thread(task);
        thread.setDaemon(true);
        thread.start();
        return task;
    }

    /** Returns once the first node runs it. The result is its error. */
    private Future<SQLException> startEndless(Statement statement, Jdbc watcher) throws Exception {
        var failure = inBackground(() -> Jdbc.assertState("57014", "cancelled", () -> statement.executeQuery(ENDLESS)));
        awaitRows(watcher, "1", RUNNING, ENDLESS);
        return failure;
    }

    @Test
    void aTimeoutEndsItsQueryAndNoOther() throws Exception {
        createNumbers(1000);
        var statement = db.connection().createStatement();
        statement.setQueryTimeout(1);
        assertInstanceOf(SQLTimeoutException.class, Jdbc.assertState("57014", "", () -> statement.executeQuery(ENDLESS)));
        awaitRows(db, "0", RUNNING, ENDLESS);
        statement.setQueryTimeout(0);
        assertEquals("1000", Jdbc.text(statement.executeQuery("SELECT COUNT(*) FROM numbers")));
    }

    @Test
    void aQueryIsEndedByCancelByKillAndWithItsConnection() throws Exception {
        createNumbers(1000);
        var watcher = open(0, "");
        var statement = db.connection().createStatement();
        var failure = startEndless(statement, watcher);
        // It keeps no other client waiting.
        assertEquals(1000, connectTo(0).cache("SQL_PUBLIC_NUMBERS").size());
        statement.cancel();
        failure.get();
        awaitRows(db, "0", RUNNING, ENDLESS);

        failure = startEndless(statement, watcher);
        other.update("KILL QUERY '" + watcher.value("SELECT query_id FROM SYS.SQL_QUERIES WHERE sql = ?", ENDLESS) + "'");
        failure.get();
        awaitRows(db, "0", RUNNING, ENDLESS);

        inBackground(() -> statement.executeQuery(ENDLESS));
        awaitRows(watcher, "1", RUNNING, ENDLESS);
        db.close();
        awaitRows(watcher, "0", RUNNING, ENDLESS);
    }

    @Test
    void aCancelledBatchKeepsWhatItWroteAndRunsNoFurther() throws Exception {
        createNumbers(1000);
        String endless = "UPDATE numbers SET digit = (" + ENDLESS + ") WHERE n = 2";
        var batch = db.connection().createStatement();
        for (String sql : List.of("DELETE FROM numbers WHERE n = 1", endless, "DELETE FROM numbers WHERE n = 3")) {
            batch.addBatch(sql);
        }
        var failure = inBackground(() -> Jdbc.assertState("57014", "cancelled", batch::executeBatch));
        awaitRows(open(0, ""), "1", RUNNING, endless);
        batch.cancel();
        failure.get();
        db.expect("2,2; 3,3", "SELECT * FROM numbers WHERE n BETWEEN 1 AND 3 ORDER BY n");
    }

    @Test
    void pagesAreMadeAsTheyAreAskedFor() throws Exception {
        createNumbers(1000);
        String sql = "SELECT a.n, d.n " + PRODUCT;
        var endless = db.prepare(sql);
        endless.setFetchSize(100);
        var inOrder = db.prepare("SELECT n FROM numbers ORDER BY n");
        inOrder.setFetchSize(7);
        try (var first = endless.executeQuery(); var second = inOrder.executeQuery()) {
            for (int n = 0; n < 1000; n++) {
                assertTrue(first.next() && second.next());
                assertEquals(n, second.getInt("n"));
            }
            assertEquals(false, second.next());
            db.expect("1", RUNNING, sql);
        }
        awaitRows(db, "0", RUNNING, sql);
        inOrder.setMaxRows(9);
        assertEquals("0; 1; 2; 3; 4; 5; 6; 7; 8", Jdbc.text(inOrder.executeQuery()));
    }

    @Test
    void theDriverFreesItsCursorsInEachOfItsWays() throws SQLException {
        createNumbers(3);
        var closing = open(0, "?autoCloseServerCursor=true");
        // More than a connection may have open.
        for (int round = 0; round < 140; round++) {
            db.expect("1", "SELECT digit FROM numbers WHERE n = 1");
            assertEquals(1, closing.value("SELECT digit FROM numbers WHERE n = 1"));
            try (var cancelled = other.prepare("SELECT digit FROM numbers WHERE n IN (1, 2)")) {
                cancelled.setFetchSize(1);
                cancelled.executeQuery();
                cancelled.cancel();
            }
        }
    }

    @Test
    void aPartitionAwareConnectionUsesAllNodes() throws SQLException {
        createNumbers(0);
        try (var aware = Jdbc.open(String.join(",", ADDRESSES) + "?partitionAwareness=true")) {
            aware.refuses("42000", "NOWHERE", "SELECT * FROM nowhere");
            for (int n = 0; n < 60; n++) {
                aware.update("INSERT INTO numbers VALUES (?, ?)", n, n % 10);
                aware.expect("" + n % 10, "SELECT digit FROM numbers WHERE n = ?", n);
            }
            var paged = aware.prepare("SELECT n FROM numbers WHERE digit = 1 ORDER BY n");
            paged.setFetchSize(1);
            assertEquals("1; 11; 21; 31; 41; 51", Jdbc.text(paged.executeQuery()));
        }
    }

    @Test
    void credentialsAndTheSettingsOfIgnitesEnginesAreAccepted() throws SQLException {
        for (String suffix : List.of(
            "?user=ignite&password=ignite", ";schema=public;lazy=true;enforceJoinOrder=true;skipReducerOnUpdate=true",
            "?queryEngine=h2&updateBatchSize=5&dataPageScanEnabled=true&replicatedOnly=true&transactionLabel=x",
            "?disabledFeatures=custom_object,query_timeout&queryTimeout=100")) {
            open(0, suffix).expect("1", "SELECT 1");
        }
    }

    /** Refuses the driver's first offer in favour of this version, as an old Ignite would, and then only forwards. */
    private static Void forwardAs(String version, ServerSocket listener) throws IOException {
        String[] node = ADDRESSES.get(0).split(":");
        try (var driver = listener.accept(); var server = new Socket(node[0], Integer.parseInt(node[1]))) {
            var offer = driver.getInputStream();
            offer.readNBytes(ByteBuffer.wrap(offer.readNBytes(4)).order(ByteOrder.LITTLE_ENDIAN).getInt());
            var refusal = ByteBuffer.allocate(12).order(ByteOrder.LITTLE_ENDIAN).putInt(8).put((byte) 0);
            for (String part : version.split("\\.")) {
                refusal.putShort(Short.parseShort(part));
            }
            driver.getOutputStream().write(refusal.put((byte) 101).array());
            driver.setTcpNoDelay(true);
            server.setTcpNoDelay(true);
            inBackground(() -> server.getInputStream().transferTo(driver.getOutputStream()));
            offer.transferTo(server.getOutputStream());
            return null;
        }
    }

    @Test
    void everyOlderVersionIsServed() throws IOException, SQLException {
        createNumbers(0);
        for (String version : List.of("2.1.0", "2.1.5", "2.3.0", "2.4.0", "2.5.0", "2.7.0", "2.8.0", "2.9.0", "2.13.0")) {
            try (var listener = new ServerSocket(0, 1, InetAddress.getLoopbackAddress())) {
                inBackground(() -> forwardAs(version, listener));
                try (var old = Jdbc.open("127.0.0.1:" + listener.getLocalPort())) {
                    old.fill("numbers", 3, n -> new Object[] {n, n});
                    var paged = old.prepare("SELECT n FROM numbers WHERE n < ? ORDER BY n", 5);
                    paged.setFetchSize(2);
                    assertEquals("0; 1; 2", Jdbc.text(paged.executeQuery()), version);
                    var metadata = old.connection().getMetaData();
                    assertEquals("NUMBERS", Jdbc.text(metadata.getTables(null, "PUBLIC", "NUMBERS", null), "TABLE_NAME"));
                    assertEquals("N; DIGIT", Jdbc.text(metadata.getColumns(null, "PUBLIC", "NUMBERS", null), "COLUMN_NAME"));
                    old.refuses("23000", "", "INSERT INTO numbers VALUES (0, 0)");
                    assertEquals(3, old.update("DELETE FROM numbers"), version);
                }
            }
        }
    }
}
