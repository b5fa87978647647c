import static org.apache.ignite.cache.query.IndexQueryCriteriaBuilder.between;
import static org.apache.ignite.cache.query.IndexQueryCriteriaBuilder.eq;
import static org.apache.ignite.cache.query.IndexQueryCriteriaBuilder.gt;
import static org.apache.ignite.cache.query.IndexQueryCriteriaBuilder.in;
import static org.apache.ignite.cache.query.IndexQueryCriteriaBuilder.lt;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.math.BigDecimal;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.List;
import java.util.Set;
import java.util.TreeMap;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.Executor;
import java.util.concurrent.TimeUnit;
import java.util.stream.IntStream;
import javax.cache.Cache;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.QueryEntity;
import org.apache.ignite.cache.QueryIndex;
import org.apache.ignite.cache.query.IndexQuery;
import org.apache.ignite.cache.query.IndexQueryCriterion;
import org.apache.ignite.cache.query.Query;
import org.apache.ignite.cache.query.SqlFieldsQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.IgniteClient;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** SQL and index queries of the thin client, over a cache of Java objects that a query entity describes. */
class QueriesTest extends ClusterTestBase {
    private static final int WORKERS = 100;
    private static final Executor OWN_THREAD = work -> new Thread(work).start();
    private static final BigDecimal PAY = new BigDecimal("1.5");
    private static final String ENDLESS =
        "SELECT SUM(a.age * b.age + c.age * d.age - e.age) FROM Worker a, Worker b, Worker c, Worker d, Worker e";

    static final class Worker {
        String name;
        Integer age;
        BigDecimal pay;
        String notAColumn = "kept";
    }

    private ClientCache<Long, Worker> cache;

    /** Worker N is N years old, but for the last, whose age is unknown. */
    @BeforeEach
    void createWorkers() {
        var entity = new QueryEntity(Long.class.getName(), Worker.class.getName())
            .setTableName("Worker")
            .setKeyFieldName("id")
            .addQueryField("id", Long.class.getName(), null)
            .addQueryField("name", String.class.getName(), null)
            .addQueryField("age", Integer.class.getName(), null)
            .addQueryField("pay", BigDecimal.class.getName(), "salary")
            .setNotNullFields(Set.of("name"))
            .setIndexes(List.of(new QueryIndex("name")));
        var config = newConfig().setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL);
        cache = client.createCache(config.setQueryEntities(entity));
        var workers = new TreeMap<Long, Worker>();
        IntStream.range(0, WORKERS).forEach(n -> workers.put((long) n, worker("w" + n, n == WORKERS - 1 ? null : n)));
        cache.putAll(workers);
        sql("CREATE INDEX by_age ON Worker (age DESC)");
    }

    @AfterEach
    void destroyWorkers() {
        client.destroyCache(cache.getName());
    }

    private static Worker worker(String name, Integer age) {
        var worker = new Worker();
        worker.name = name;
        worker.age = age;
        worker.pay = PAY;
        return worker;
    }

    private List<List<?>> sql(String text, Object... arguments) {
        return cache.query(new SqlFieldsQuery(text).setArgs(arguments)).getAll();
    }

    private List<Long> keys(Query<Cache.Entry<Long, Worker>> query) {
        return cache.query(query.setPageSize(2)).getAll().stream().map(Cache.Entry::getKey).toList();
    }

    private static IndexQuery<Long, Worker> byAge(IndexQueryCriterion... criteria) {
        return new IndexQuery<Long, Worker>(Worker.class, "BY_AGE").setCriteria(criteria);
    }

    @Test
    void rowsComeInPagesWithTheirNamesAndTypes() {
        var query = new SqlFieldsQuery("SELECT id, name AS \"who\", salary FROM Worker WHERE age >= ? ORDER BY age");
        try (var cursor = cache.query(query.setArgs(10).setPageSize(7))) {
            var expected = IntStream.range(10, WORKERS - 1).mapToObj(n -> List.of((long) n, "w" + n, PAY));
            assertEquals(expected.toList(), cursor.getAll());
            assertEquals(List.of("ID", "who", "SALARY"), IntStream.range(0, 3).mapToObj(cursor::getFieldName).toList());
        }
        assertEquals("w3", ((Worker) sql("SELECT _VAL FROM Worker WHERE _KEY = ?", 3L).get(0).get(0)).name);
        var values = List.<Object>of(true, (short) 2, 3L, 4.5, "é", UUID.randomUUID(), new Timestamp(1234567));
        assertEquals(List.of(values), sql("SELECT ?, ?, ?, ?, ?, ?, ?", values.toArray()));
        var day = java.sql.Date.valueOf("2024-02-29");
        List<?> days = sql("SELECT ?, DATE '1999-12-31', CAST(NULL AS DATE)", day).get(0);
        assertEquals(List.of(day, "1999-12-31"), List.of(days.get(0), ((java.sql.Date) days.get(1)).toString()));
        assertNull(days.get(2));

        // More than a connection may have open.
        var unfinished = new SqlFieldsQuery("SELECT id FROM Worker WHERE id IN (1, 2)").setPageSize(1);
        for (int i = 0; i < 130; i++) {
            try (var cursor = cache.query(unfinished)) {
                assertTrue(cursor.iterator().hasNext());
            }
        }
    }

    @Test
    void statementsAndTheCacheWriteTheSameEntries() {
        assertEquals(List.of(List.of(1L)), sql("INSERT INTO Worker (id, name, age) VALUES (?, ?, ?)", 500L, "new", 7));
        assertEquals(List.of(List.of(2L)), sql("UPDATE Worker SET age = age + 200 WHERE age = 7"));
        assertEquals(List.of("new", 207), List.of(cache.get(500L).name, cache.get(500L).age));
        assertEquals("kept", cache.get(7L).notAColumn);
        assertEquals(List.of(List.of(1L)), sql("MERGE INTO Worker (_KEY, _VAL) VALUES (?, ?)", 8L, worker("x", 300)));
        assertEquals(List.of(List.of(3L)), sql("DELETE FROM Worker WHERE age > 200"));
        assertNull(cache.get(8L));

        assertFailsWith("23000: Duplicate key", () -> sql("INSERT INTO Worker (id, name) VALUES (1, 'again')"));
        assertFailsWith("22004: ", () -> sql("UPDATE Worker SET name = NULL WHERE id = 1"));
        assertFailsWith("42000: ", () -> sql("SELECT nothing FROM Worker"));
        assertFailsWith("NAME", () -> cache.put(1L, worker(null, 1)));
    }

    @Test
    @SuppressWarnings("deprecation")
    void anEntryQueryTakesEveryFormOfClause() {
        for (String start : List.of("", "where ", "FROM Worker WHERE ", "SELECT * FROM Worker WHERE ")) {
            var query = new org.apache.ignite.cache.query.SqlQuery<Long, Worker>(
                Worker.class, start + "age < ? AND name <> ? ORDER BY age DESC");
            assertEquals(List.of(4L, 3L, 1L, 0L), keys(query.setArgs(5, "w2")), start);
        }
    }

    @Test
    void anIndexQueryFollowsItsIndexInWhichNullIsLowest() {
        long ageless = WORKERS - 1;
        assertEquals(List.of(7L, 6L, 5L, 4L, 3L), keys(byAge(between("age", 3, 7))));
        assertEquals(List.of(1L, 0L, ageless), keys(byAge(lt("age", 2))));
        assertEquals(List.of(ageless), keys(byAge(eq("age", null))));
        assertEquals(List.of(9L, 2L), keys(byAge(in("age", List.of(2, 9, 1000)))));
        assertEquals(List.of(98L, 97L, 96L), keys(byAge(gt("age", 10)).setLimit(3)));
        assertEquals(List.of(42L), keys(byAge(gt("age", 10)).setPartition(42)));
        assertEquals(List.of(5L), keys(new IndexQuery<Long, Worker>(Worker.class).setCriteria(eq("name", "w5"))));
        assertEquals(WORKERS, keys(new IndexQuery<Long, Worker>(Worker.class)).size());
        assertFailsWith("NONE", () -> keys(new IndexQuery<Long, Worker>(Worker.class, "NONE")));
    }

    @Test
    void readersThatShareThePartitionsSeeEachRowOnce() {
        int readers = 4;
        var parts = IntStream.range(0, readers).mapToObj(reader -> CompletableFuture.supplyAsync(() -> {
            int[] own = IntStream.range(0, 1024).filter(partition -> partition % readers == reader).toArray();
            return cache.query(new SqlFieldsQuery("SELECT id FROM Worker").setPartitions(own).setPageSize(5)).getAll();
        }, OWN_THREAD)).toList();
        for (int reader = 0; reader < readers; reader++) {
            // A small long is its own hash code, and so its own partition.
            var own = IntStream.iterate(reader, id -> id < WORKERS, id -> id + readers).mapToObj(id -> (long) id);
            var read = parts.get(reader).join().stream().map(row -> (Long) row.get(0));
            assertEquals(own.toList(), read.sorted().toList());
        }

        var seen = new ArrayList<List<?>>();
        for (int node = 0; node < ADDRESSES.size(); node++) {
            var local = new SqlFieldsQuery("SELECT id FROM Worker").setLocal(true);
            seen.addAll(connectTo(node).cache(cache.getName()).query(local).getAll());
        }
        assertEquals(List.of(WORKERS, WORKERS), List.of(seen.size(), Set.copyOf(seen).size()));
    }

    @Test
    @Tag(FIRESTEEL_ONLY)
    void everyNodeReportsTheEntityAsItIsAfterDdl() {
        ClientCache<Long, Worker> elsewhere = connectTo(2).cache(cache.getName());
        assertFalse(elsewhere.getConfiguration().getQueryEntities()[0].getFields().containsKey("TOWN"));
        sql("ALTER TABLE Worker ADD COLUMN town VARCHAR");
        sql("CREATE INDEX by_town ON Worker (town)");
        QueryEntity entity = elsewhere.getConfiguration().getQueryEntities()[0];
        assertEquals(String.class.getName(), entity.getFields().get("TOWN"));
        assertTrue(entity.getIndexes().stream().anyMatch(index -> "BY_TOWN".equals(index.getName())));
    }

    @Test
    void aQueryInATransactionSeesOnlyWhatIsCommitted() {
        try (var transaction = client.transactions().txStart()) {
            cache.put(1L, worker("pending", 1));
            assertEquals(List.of(List.of("w1")), sql("SELECT name FROM Worker WHERE id = 1"));
            transaction.commit();
        }
        assertEquals(List.of(List.of("pending")), sql("SELECT name FROM Worker WHERE id = 1"));
    }

    @Test
    @Tag(FIRESTEEL_ONLY)
    void aStatementIsNoPartOfATransactionAndWaitsForItsLocksWithoutHoldingUpItsEnd() throws InterruptedException {
        IgniteClient one = connectTo(0);
        ClientCache<Long, Worker> same = one.cache(cache.getName());
        String birthday = "UPDATE Worker SET age = age + 1 WHERE id = ?";
        var running = new SqlFieldsQuery("SELECT 1 FROM SYS.SQL_QUERIES WHERE SQL = ?").setArgs(birthday);
        List<CompletableFuture<?>> waiting = new ArrayList<>();
        try (var transaction = one.transactions().txStart()) {
            same.put(1L, worker("pending", 1000));
            same.query(new SqlFieldsQuery(birthday).setArgs(2L)).getAll();
            // More than a new connection may have in flight.
            for (int i = 0; i < 40; i++) {
                var update = new SqlFieldsQuery(birthday).setArgs(1L);
                waiting.add(CompletableFuture.runAsync(() -> same.query(update).getAll(), OWN_THREAD));
            }
            await(() -> one.query(running).getAll().size() == waiting.size());
            transaction.rollback();
        }
        waiting.forEach(CompletableFuture::join);
        assertEquals(List.of(41, 3), List.of(cache.get(1L).age, cache.get(2L).age));
    }

    @Test
    @Tag(FIRESTEEL_ONLY)
    void aTimeoutOrADisconnectEndsAQueryThatHoldsUpNoOtherRequest() throws InterruptedException {
        var hurried = new SqlFieldsQuery(ENDLESS).setTimeout(200, TimeUnit.MILLISECONDS);
        assertFailsWith("57014: ", () -> cache.query(hurried).getAll());

        IgniteClient leaving = connectTo(1);
        ClientCache<Long, Worker> same = leaving.cache(cache.getName());
        IgniteClient watcher = connectTo(1);
        var running = new SqlFieldsQuery("SELECT 1 FROM SYS.SQL_QUERIES WHERE SQL = ?").setArgs(ENDLESS);
        CompletableFuture.runAsync(() -> same.query(new SqlFieldsQuery(ENDLESS)).getAll(), OWN_THREAD);
        await(() -> !watcher.query(running).getAll().isEmpty());
        assertEquals("w1", same.get(1L).name);
        leaving.close();
        await(() -> watcher.query(running).getAll().isEmpty());
    }
}
