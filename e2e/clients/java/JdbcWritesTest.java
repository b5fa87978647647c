import static java.nio.charset.StandardCharsets.ISO_8859_1;
import static java.nio.charset.StandardCharsets.UTF_16LE;
import static java.nio.charset.StandardCharsets.UTF_8;
import static java.sql.Statement.EXECUTE_FAILED;
import static org.junit.jupiter.api.Assertions.assertArrayEquals;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.charset.Charset;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.BatchUpdateException;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.stream.IntStream;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** DML, batches, scripts, streams and COPY. */
class JdbcWritesTest extends JdbcTestBase {
    private static final String ALL = "SELECT * FROM town ORDER BY id";

    @TempDir Path folder;

    static final class Crest {
        final String beast = "lion";
    }

    @BeforeEach
    void createTown() throws SQLException {
        create("town", "(id INT PRIMARY KEY, name VARCHAR, people BIGINT) WITH \"backups=1\"");
    }

    @Test
    void statementsAnswerHowManyRowsTheyWrote() throws SQLException {
        createNumbers(100);
        assertEquals(2, db.update("INSERT INTO town VALUES (1, 'Oslo', 700), (?, ?, ?)", 2, "Bergen", null));
        assertEquals(10, db.update("INSERT INTO town SELECT n, 'no. ' || n, digit FROM numbers WHERE n >= 90"));
        assertEquals(2, other.update("MERGE INTO town (id, name) VALUES (1, 'Christiania'), (3, 'Bodø')"));
        assertEquals(3, db.update(
            "UPDATE town t SET people = (SELECT SUM(n) FROM numbers WHERE digit = t.id) WHERE people IS NULL"));
        assertEquals(9, other.update("DELETE FROM town WHERE id IN (SELECT n FROM numbers WHERE n > 50 AND digit > 0)"));
        assertEquals(0, db.update("DELETE FROM town WHERE id = 77"));
        db.expect("1,Christiania,460; 2,Bergen,470; 3,Bodø,480; 90,no. 90,0", ALL);
    }

    @Test
    void concurrentIncrementsThroughAllNodesLoseNone() throws Exception {
        db.update("INSERT INTO town VALUES (1, 'Oslo', 0), (2, 'Bergen', 0)");
        var writers = new ArrayList<Callable<Void>>();
        for (int index = 0; index < 6; index++) {
            Jdbc own = open(index % 3, "");
            // The first needs no plan, and the second does.
            String condition = index < 3 ? "id IN (1, 2)" : "LENGTH(name) > 0";
            writers.add(() -> {
                for (int round = 0; round < 20; round++) {
                    assertEquals(2, own.update("UPDATE town SET people = people + 1 WHERE " + condition));
                }
                return null;
            });
        }
        var threads = Executors.newFixedThreadPool(writers.size());
        for (var writer : threads.invokeAll(writers)) {
            writer.get();
        }
        threads.shutdown();
        other.expect("1,Oslo,120; 2,Bergen,120", ALL);
    }

    @Test
    void aBatchTellsWhichOfItsRunsFailed() throws SQLException {
        var insert = db.prepare("INSERT INTO town (id, name) VALUES (?, ?)");
        for (Object[] row : new Object[][] {{1, "Oslo"}, {1, "again"}, {"two", "bad"}, {2, "Bergen"}}) {
            Jdbc.bind(insert, row).addBatch();
        }
        var failure = (BatchUpdateException) Jdbc.assertState("23000", "", insert::executeBatch);
        assertArrayEquals(new int[] {1, EXECUTE_FAILED, EXECUTE_FAILED, 1}, failure.getUpdateCounts());

        var mixed = db.connection().createStatement();
        mixed.addBatch("UPDATE town SET people = 1");
        mixed.addBatch("SELECT * FROM town");
        mixed.addBatch("DELETE FROM town WHERE id = 2");
        failure = (BatchUpdateException) Jdbc.assertState("42000", "", mixed::executeBatch);
        assertArrayEquals(new int[] {2, EXECUTE_FAILED, 1}, failure.getUpdateCounts());
        other.expect("1,Oslo,1", ALL);
    }

    @Test
    void aScriptHasAResultForEachStatement() throws SQLException {
        var script = db.prepare("""
            INSERT INTO town (id, name) VALUES (?, 'a;b'), (2, ?); SELECT name FROM town ORDER BY id; -- one; two
            DELETE FROM town WHERE id = ?; SELECT COUNT(*) FROM town;""", 1, "c", 1);
        script.setFetchSize(1);
        assertFalse(script.execute());
        assertEquals(2, script.getUpdateCount());
        script.getMoreResults();
        assertEquals("a;b; c", Jdbc.text(script.getResultSet()));
        script.getMoreResults();
        assertEquals(1, script.getUpdateCount());
        script.getMoreResults();
        assertEquals("1", Jdbc.text(script.getResultSet()));
        assertFalse(script.getMoreResults());

        var queries = db.prepare("SELECT 1; SELECT 2");
        assertTrue(queries.execute());
        assertEquals("1", Jdbc.text(queries.getResultSet()));
        queries.getMoreResults();
        assertEquals("2", Jdbc.text(queries.getResultSet()));

        db.refuses("42000", "NOWHERE", "UPDATE town SET people = 5; DELETE FROM nowhere; DELETE FROM town");
        other.expect("2,c,5", ALL);
    }

    @Test
    void withoutAutoCommitEveryWriteStillTakesEffectAtOnceAndStays() throws SQLException {
        assertFalse(db.connection().getMetaData().supportsTransactions());
        db.connection().setAutoCommit(false);
        db.update("INSERT INTO town (id) VALUES (1)");
        other.expect("1", "SELECT id FROM town");
        db.connection().rollback();
        db.connection().commit();
        // What drivers before 2.16 send for those two.
        db.update("ROLLBACK");
        db.update("COMMIT");
        other.expect("1", "SELECT id FROM town");
        db.refuses("0A000", "", "BEGIN");
    }

    @Test
    void aStreamSkipsOrReplacesTakenKeysAndIsWrittenWhenItEnds() throws SQLException {
        for (String options : new String[] {"BATCH_SIZE 50", "ALLOW_OVERWRITE ON BATCH_SIZE 7 ORDERED"}) {
            db.update("SET STREAMING ON " + options);
            var insert = db.prepare("INSERT INTO town (id, people) VALUES (?, ?)");
            for (int n = 0; n < 2000; n++) {
                Jdbc.bind(insert, n % 1000, n).executeUpdate();
            }
            db.update("SET STREAMING OFF");
            other.expect(options.contains("OVERWRITE") ? "1000,1000" : "1000,0", "SELECT COUNT(*), MIN(people) FROM town");
        }
        db.refuses("23000", "", "INSERT INTO town (id) VALUES (1)");
    }

    @Test
    void aStreamRegistersTypesReportsFailuresAndEndsWithItsConnection() throws SQLException {
        create("arms", "(id INT PRIMARY KEY, crest OTHER)");
        db.update("SET STREAMING ON");
        db.update("INSERT INTO arms VALUES (1, ?)", new Crest());
        db.close();
        assertEquals("lion", ((Crest) other.value("SELECT crest FROM arms")).beast);

        other.update("SET STREAMING ON");
        other.update("INSERT INTO town (id) VALUES ('one')");
        Jdbc.assertState("0700B", "one", () -> other.update("SET STREAMING OFF"));
    }

    private String copy(String text, Charset charset, String options) throws IOException {
        Path file = Files.write(Files.createTempFile(folder, "städer ", ".csv"), text.getBytes(charset));
        return "COPY FROM '" + file + "' INTO town (id, name, people) FORMAT CSV " + options;
    }

    @Test
    void copyTakesFilesAsPeopleSaveThem() throws IOException, SQLException {
        String excel = "\ufeffID,Name,People\r\n1,\"Bodø, \"\"north\"\"\r\nof it\",52\r\n2,Ål,\r\n";
        for (String copy : new String[] {
            copy(excel, UTF_8, ""), copy(excel, UTF_16LE, "PACKET_SIZE 3"),
            copy(excel.substring(1).replace("ID,Name,People", "a;b;c").replace(",\"B", ";\"B").replace("\",52", "\";52")
                .replace("2,Ål,", "2;Ål;"), ISO_8859_1, "CHARSET 'ISO-8859-1' DELIMITER ';' HEADER")}) {
            assertEquals(2, db.update(copy), copy);
            other.expect("1,Bodø, \"north\"\r\nof it,52; 2,Ål,null", ALL);
            db.update("DELETE FROM town");
        }
    }

    @Test
    void copySendsALargeFileInPackets() throws IOException, SQLException {
        var lines = IntStream.range(0, 5000).mapToObj(n -> n + ",town " + n + "," + n).toList();
        assertEquals(5000, db.update(copy(String.join("\n", lines), UTF_8, "PACKET_SIZE 4096")));
        other.expect("5000,12497500", "SELECT COUNT(*), SUM(people) FROM town");
    }

    @Test
    void aCopyThatFailsSaysWhyAndLeavesTheConnectionOfUse() throws IOException, SQLException {
        db.refuses("0700B", "line 2", copy("1,Oslo,700\n2,Bergen,many\n3,Molde,30\n", UTF_8, ""));
        db.refuses("0700B", "CHARSET", copy("4,Bodø,52\n", ISO_8859_1, ""));
        db.refuses("50000", "Failed to read file", "COPY FROM '" + folder.resolve("none") + "' INTO town (id) FORMAT CSV");
        db.expect("1,Oslo,700", ALL);
    }
}
