import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.math.BigDecimal;
import java.sql.Date;
import java.sql.SQLException;
import java.time.LocalDate;
import java.util.List;
import java.util.TimeZone;
import org.junit.jupiter.api.Test;

/** What queries give, on three nodes. */
class JdbcQueriesTest extends JdbcTestBase {
    private void createStaff() throws SQLException {
        create("team", "(id INT PRIMARY KEY, name VARCHAR) WITH \"template=replicated\"");
        create("staff", "(id INT PRIMARY KEY, name VARCHAR, team INT, boss INT, pay DECIMAL(8, 2))");
        db.update("INSERT INTO team VALUES (1, 'red'), (2, 'blue'), (3, 'idle')");
        db.update("""
            INSERT INTO staff VALUES (1, 'Ada', 1, NULL, 30), (2, 'Bob', 1, 1, 10.5), (3, 'Cy', 2, 1, 20),
            (4, 'Di', 2, 3, 20), (5, 'Ed', NULL, 4, NULL)""");
    }

    @Test
    void joinsGroupsAndSubqueries() throws SQLException {
        createStaff();
        other.expect("blue,2,40.00; idle,0,null; red,2,40.50", """
            SELECT t.name, COUNT(s.id), SUM(pay) FROM team t LEFT JOIN staff s ON s.team = t.id GROUP BY t.name ORDER BY 1""");
        other.expect("1", "SELECT team FROM staff GROUP BY team HAVING MAX(pay) > ?", 25);
        other.expect("Ada; Cy; Di",
            "SELECT name FROM staff s WHERE pay = (SELECT MAX(pay) FROM staff WHERE team = s.team) ORDER BY id");
        other.expect("idle", "SELECT name FROM team t WHERE NOT EXISTS (SELECT 1 FROM staff WHERE team = t.id)");
        other.expect("", "SELECT name FROM team WHERE id NOT IN (SELECT team FROM staff)");
        other.refuses("50000", "more than one row", "SELECT (SELECT id FROM staff) FROM team");
    }

    @Test
    void setOperationsCommonTablesAndWindows() throws SQLException {
        createStaff();
        other.expect("null; 1; 2; 3", "SELECT team FROM staff UNION SELECT id FROM team ORDER BY 1");
        other.expect("3", "SELECT id FROM team MINUS SELECT team FROM staff");
        other.expect("1; 3", "SELECT id FROM team INTERSECT SELECT boss FROM staff ORDER BY 1");
        other.expect("5; 4; 3; 1", """
            WITH RECURSIVE chain (id, boss) AS (
                SELECT id, boss FROM staff WHERE id = 5 UNION ALL SELECT s.id, s.boss FROM staff s JOIN chain c ON s.id = c.boss)
            SELECT id FROM chain ORDER BY id DESC""");
        other.expect("Ada,1,30.00; Bob,4,40.50; Cy,2,20.00; Di,2,40.00", """
            SELECT name, RANK() OVER (ORDER BY pay DESC), SUM(pay) OVER (PARTITION BY team ORDER BY id)
            FROM staff WHERE pay IS NOT NULL ORDER BY id""");
    }

    @Test
    void functionsAreThoseOfIgnite() throws SQLException {
        createStaff();
        other.expect("ADA,da,none,1.3,2020-02-29", """
            SELECT UCASE(name), SUBSTR(name, 2), IFNULL(CAST(boss AS VARCHAR), 'none'), ROUND(1.25, 1),
                CAST(DATEADD('MONTH', 1, DATE '2020-01-31') AS VARCHAR(10)) FROM staff WHERE id = 1""");
        other.expect("Cy+Di", "SELECT GROUP_CONCAT(name ORDER BY name SEPARATOR '+') FROM staff WHERE team = 2");
    }

    @Test
    void aJoinThatIsNotColocatedLosesNoRow() throws SQLException {
        createNumbers(1000);
        create("square", "(id INT PRIMARY KEY, root INT)");
        db.fill("square", 1000, n -> new Object[] {n * n, n});
        String join = "SELECT COUNT(*), SUM(id) FROM numbers JOIN square ON root = n";
        for (int node = 0; node < 3; node++) {
            // In Ignite these two settings give a third of the rows.
            open(node, "?distributedJoins=false&collocated=true").expect("1000,332833500", join);
        }
        other.expect("32", "SELECT COUNT(*) FROM numbers JOIN square ON id = n");
        other.expect("1968", "SELECT COUNT(*) FROM numbers FULL JOIN square ON id = n");
    }

    @Test
    void aColocatedJoinGivesAllItsRows() throws SQLException {
        createNumbers(100);
        create("factor", "(factor INT, n INT, product INT, PRIMARY KEY (factor, n)) WITH \"affinity_key=n, backups=1\"");
        db.update("INSERT INTO factor SELECT a.n, b.n, a.n * b.n FROM numbers a, numbers b WHERE a.n < 5");
        other.expect("50,5400", "SELECT COUNT(*), SUM(product) FROM numbers JOIN factor USING (n) WHERE digit = 9");
    }

    @Test
    void localQueriesOfAllNodesGiveEachRowOnce() throws SQLException {
        createNumbers(1000);
        long sum = 0;
        for (int node = 0; node < 3; node++) {
            sum += (Long) open(node, "?local=true").value("SELECT SUM(n) FROM numbers");
        }
        assertEquals(499_500, sum);
    }

    @Test
    void parametersTakeTheirColumnsType() throws SQLException {
        createNumbers(10);
        for (Object seven : List.of((byte) 7, 7L, 7.0, "7", new BigDecimal("7.00"))) {
            other.expect("7", "SELECT digit FROM numbers WHERE n = ?", seven);
        }
        other.expect("", "SELECT digit FROM numbers WHERE n = ?", 7.5);
        other.expect("", "SELECT digit FROM numbers WHERE n = ?", (1L << 32) + 7);
        other.expect("8; 9", "SELECT n FROM numbers WHERE n > ? ORDER BY n LIMIT ?", 7.5, 5);
    }

    @Test
    void decimalsAreExact() throws SQLException {
        create("ledger", "(id INT PRIMARY KEY, cents DECIMAL(30, 2), free DECIMAL)");
        var large = new BigDecimal("12345678901234567890123.10");
        db.fill("ledger", 300, n -> new Object[] {n, large, new BigDecimal("0.1")});
        assertEquals(large, other.value("SELECT cents FROM ledger WHERE id = 1"));
        other.expect("3703703670370370367036931.01", "SELECT SUM(cents) + 1.01 FROM ledger");
        assertEquals(0, BigDecimal.valueOf(30).compareTo((BigDecimal) other.value("SELECT SUM(free) FROM ledger")));
        other.expect("true,1.21", "SELECT 0.1 + 0.2 = 0.3, 1.1 * 1.1");
    }

    @Test
    void overflowIsAnErrorAndWritesNothing() throws SQLException {
        create("wide", "(id INT PRIMARY KEY, small INT, large BIGINT)");
        db.fill("wide", 20, n -> new Object[] {n, n == 13 ? Integer.MAX_VALUE : 0, Long.MAX_VALUE});
        for (String sql : List.of(
            "SELECT small + 1 FROM wide", "SELECT large * 2 FROM wide", "SELECT CAST(large AS INT) FROM wide",
            "UPDATE wide SET small = small + 1", "INSERT INTO wide (id) VALUES (3000000000)")) {
            assertFailsWith("out of range", () -> other.prepare(sql).execute());
        }
        other.refuses("50000", "Division by zero", "SELECT 1 / small FROM wide");
        other.expect("20,2147483647", "SELECT COUNT(*), SUM(small) FROM wide");
    }

    @Test
    void datesKeepTheirDayInAnyZone() throws SQLException {
        create("diary", "(day DATE PRIMARY KEY, zone VARCHAR, again DATE)");
        var zones = List.of("UTC", "Pacific/Honolulu", "America/Los_Angeles", "Asia/Kolkata", "Pacific/Auckland");
        var first = LocalDate.of(2024, 2, 27);
        var original = TimeZone.getDefault();
        try {
            for (int index = 0; index < zones.size(); index++) {
                TimeZone.setDefault(TimeZone.getTimeZone(zones.get(index)));
                var day = Date.valueOf(first.plusDays(index));
                var writer = open(0, "");
                writer.update("INSERT INTO diary VALUES (?, ?, ?)", day, zones.get(index), day);
                assertEquals(day, writer.value("SELECT again FROM diary WHERE day = ?", day));
            }
            for (String zone : zones) {
                TimeZone.setDefault(TimeZone.getTimeZone(zone));
                var reader = open(1, "");
                try (var rows = reader.prepare("SELECT day, again, DAY_OF_MONTH(again) FROM diary ORDER BY day").executeQuery()) {
                    for (var day = first; day.isBefore(first.plusDays(zones.size())); day = day.plusDays(1)) {
                        assertTrue(rows.next());
                        var read = List.of(rows.getDate(1).toLocalDate(), rows.getDate(2).toLocalDate(), rows.getInt(3));
                        assertEquals(List.of(day, day, day.getDayOfMonth()), read, zone);
                    }
                }
                reader.expect(zones.get(2), "SELECT zone FROM diary WHERE day = ?", Date.valueOf("2024-02-29"));
                reader.expect(zones.get(2), "SELECT zone FROM diary WHERE again = ?", LocalDate.of(2024, 2, 29));
            }
        } finally {
            TimeZone.setDefault(original);
        }
    }

    @Test
    void anIndexServesEqualityRangesAndOrderOnceItIsCreated() throws SQLException, InterruptedException {
        createNumbers(1000);
        String range = "SELECT n FROM numbers WHERE digit = 3 AND n BETWEEN 500 AND 530 ORDER BY n DESC";
        String top = "SELECT n FROM numbers ORDER BY digit, n DESC LIMIT 3";
        db.update("CREATE INDEX by_digit ON numbers (digit, n DESC)");
        db.refuses("42000", "BY_DIGIT", "CREATE INDEX by_digit ON numbers (digit)");
        awaitRows(other, "READY,true", "SELECT state, entries > 0 FROM SYS.LOCAL_INDEXES WHERE index_name = 'BY_DIGIT'");
        other.expect("523; 513; 503", range);
        other.expect("990; 980; 970", top);
        for (String sql : List.of(range, top, "SELECT SUM(n) FROM numbers WHERE digit > 8")) {
            String plan = other.rows("EXPLAIN " + sql);
            assertTrue(plan.contains("BY_DIGIT"), plan);
        }
        db.update("UPDATE numbers SET digit = 3 WHERE n = 510");
        db.update("DELETE FROM numbers WHERE n = 523");
        other.expect("513; 510; 503", range);

        db.update("DROP INDEX by_digit");
        db.refuses("42000", "BY_DIGIT", "DROP INDEX by_digit");
        assertFalse(other.rows("EXPLAIN " + range).contains("BY_DIGIT"));
        other.expect("513; 510; 503", range);
    }

    @Test
    void explainTellsALookUpFromAPlanAndRunsNothing() throws SQLException {
        createNumbers(10);
        assertTrue(db.rows("EXPLAIN SELECT digit FROM numbers WHERE n = ?", 1).contains("LookUp"));
        String plan = db.rows("EXPLAIN SELECT digit, COUNT(*) FROM numbers GROUP BY digit");
        assertTrue(plan.contains("NUMBERS") && !plan.contains("LookUp"), plan);
        db.rows("EXPLAIN DELETE FROM numbers");
        db.expect("10", "SELECT COUNT(*) FROM numbers");
    }

    @Test
    void textIsSearchedAndRankedAcrossNodes() throws SQLException {
        create("book", "(id INT PRIMARY KEY, title VARCHAR, blurb VARCHAR) WITH \"backups=1\"");
        db.update("CREATE FULLTEXT INDEX book_text ON book (title, blurb)");
        db.fill("book", 50, n -> new Object[] {n + 100, "filler", "nothing of note"});
        db.update("""
            INSERT INTO book VALUES (1, 'The White Whale', 'whale after whale'), (2, 'Snow', 'a whale that was not white at all'),
            (3, 'Ships', 'the harbour')""");
        String search = "SELECT id FROM TEXT_SEARCH('BOOK', ?) ORDER BY _SCORE DESC";
        for (Jdbc node : List.of(db, other)) {
            node.expect("1; 2", search, "whale");
            node.expect("1", search, "\"white whale\"");
            node.expect("2", search, "blurb:white");
            node.expect("3", search, "harbor~");
        }
        db.update("UPDATE book SET blurb = 'seals' WHERE id = 2");
        other.expect("1", search, "whale");
    }

    @Test
    void errorsHaveTheirSqlState() throws SQLException {
        createNumbers(1);
        db.refuses("42000", "Failed to parse query", "SELEKT 1");
        db.refuses("42000", "NOWHERE", "SELECT * FROM nowhere");
        db.refuses("42000", "", "UPDATE numbers SET n = 1");
        db.refuses("23000", "", "INSERT INTO numbers VALUES (0, 0)");
        db.refuses("22004", "", "INSERT INTO numbers VALUES (NULL, 0)");
        db.refuses("0700B", "zero", "INSERT INTO numbers VALUES (1, 'zero')");
        db.refuses("0A000", "", "CREATE VIEW v AS SELECT 1");
        Jdbc.assertState("42000", "", () -> db.prepare("DELETE FROM numbers").executeQuery());
        Jdbc.assertState("42000", "", () -> db.prepare("SELECT * FROM numbers").executeUpdate());
        db.expect("0,0", "SELECT * FROM numbers");
    }
}
