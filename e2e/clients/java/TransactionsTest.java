import static org.apache.ignite.transactions.TransactionConcurrency.OPTIMISTIC;
import static org.apache.ignite.transactions.TransactionConcurrency.PESSIMISTIC;
import static org.apache.ignite.transactions.TransactionIsolation.READ_COMMITTED;
import static org.apache.ignite.transactions.TransactionIsolation.REPEATABLE_READ;
import static org.apache.ignite.transactions.TransactionIsolation.SERIALIZABLE;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.Callable;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.stream.IntStream;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientException;
import org.apache.ignite.client.ClientTransaction;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.transactions.TransactionConcurrency;
import org.apache.ignite.transactions.TransactionIsolation;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** Transactions. The client ties each to the thread that started it, so rivals are other clients or other threads. */
class TransactionsTest extends ClusterTestBase {
    private final ExecutorService threads = Executors.newCachedThreadPool();
    private ClientCache<Integer, Integer> cache;
    /** The same cache through another client, and so outside the transactions of {@link #client}. */
    private ClientCache<Integer, Integer> outside;

    @BeforeEach
    void createCache() {
        cache = newTransactionalCache();
        outside = connectTo(1).cache(cache.getName());
    }

    @AfterEach
    void stopThreads() {
        threads.shutdownNow();
    }

    private ClientCache<Integer, Integer> newTransactionalCache() {
        return client.createCache(newConfig().setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL));
    }

    /** Enough keys to be on every node. */
    private static Map<Integer, Integer> entries(int value) {
        var entries = new TreeMap<Integer, Integer>();
        IntStream.range(0, 20).forEach(key -> entries.put(key, value));
        return entries;
    }

    @Test
    void inEveryModeACommitShowsAllWritesAndARollbackNone() {
        ClientCache<Integer, Integer> second = newTransactionalCache();
        Map<Integer, Integer> committed = Map.of();
        int round = 0;
        for (TransactionConcurrency concurrency : TransactionConcurrency.values()) {
            for (TransactionIsolation isolation : TransactionIsolation.values()) {
                for (boolean commits : List.of(true, false)) {
                    Map<Integer, Integer> written = entries(++round);
                    try (ClientTransaction tx = client.transactions().txStart(concurrency, isolation)) {
                        cache.putAll(written);
                        written.forEach(second::put);
                        assertEquals(written, cache.getAll(written.keySet()));
                        assertEquals(committed, outside.getAll(written.keySet()));
                        if (commits) {
                            tx.commit();
                            committed = written;
                        }
                    }
                    assertEquals(committed, outside.getAll(written.keySet()));
                    assertEquals(committed, second.getAll(written.keySet()));
                }
            }
        }
    }

    @Test
    void onlyReadCommittedSeesWhatOthersCommitMeanwhile() {
        for (TransactionIsolation isolation : List.of(READ_COMMITTED, REPEATABLE_READ)) {
            cache.put(1, 1);
            try (ClientTransaction tx = client.transactions().txStart(OPTIMISTIC, isolation)) {
                assertEquals(1, cache.get(1));
                outside.put(1, 2);
                assertEquals(isolation == READ_COMMITTED ? 2 : 1, cache.get(1));
                tx.commit();
            }
        }
    }

    @Test
    void aSerializableCommitFailsIfWhatItReadHasChanged() {
        cache.put(1, 1);
        try (ClientTransaction tx = client.transactions().txStart(OPTIMISTIC, SERIALIZABLE)) {
            cache.put(2, cache.get(1));
            outside.put(1, 5);
            assertFailsWith("Failed to prepare transaction", tx::commit);
        }
        assertNull(outside.get(2));
    }

    @Test
    void aLockThatIsNotHadInTimeFailsWithTheLabel() {
        IgniteClient rival = connectTo(2);
        try (ClientTransaction holder = rival.transactions().txStart(PESSIMISTIC, REPEATABLE_READ)) {
            rival.cache(cache.getName()).get(1);
            var labelled = client.transactions().withLabel("monthly-report");
            try (ClientTransaction tx = labelled.txStart(PESSIMISTIC, REPEATABLE_READ, 1000)) {
                assertFailsWith("monthly-report", () -> cache.put(1, 1));
                assertFailsWith("Cache transaction timed out", tx::commit);
            }
            holder.commit();
        }
        assertNull(outside.get(1));
    }

    @Test
    void aTimeoutFreesTheLocksOfASilentClient() {
        try (ClientTransaction tx = client.transactions().txStart(PESSIMISTIC, REPEATABLE_READ, 2000)) {
            cache.put(1, 1);
            assertNull(outside.getAndPut(1, 2));
            assertFailsWith("Cache transaction timed out", () -> cache.get(1));
            assertFailsWith("Cache transaction timed out", tx::commit);
        }
        assertEquals(2, cache.get(1));
    }

    /** Ignite looks for a deadlock only once a timeout has passed, and these have none. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void aDeadlockRollsBackOneTransactionAndNamesTheOthers() throws Exception {
        var allHaveOneLock = new CyclicBarrier(3);
        List<Callable<String>> ring = new ArrayList<>();
        for (int node = 0; node < 3; node++) {
            int own = node;
            IgniteClient one = connectTo(node);
            ClientCache<Integer, Integer> keys = one.cache(cache.getName());
            ring.add(() -> {
                try (ClientTransaction tx = one.transactions().withLabel("ring-" + own).txStart()) {
                    keys.put(own, own);
                    allHaveOneLock.await();
                    keys.put((own + 1) % 3, own);
                    tx.commit();
                    return "";
                } catch (ClientException failure) {
                    return failure.getMessage();
                }
            });
        }
        List<String> failures = new ArrayList<>();
        for (Future<String> outcome : threads.invokeAll(ring)) {
            failures.add(outcome.get());
        }
        failures.removeIf(String::isEmpty);
        assertEquals(1, failures.size(), failures::toString);
        for (String text : List.of("Deadlock detected", "ring-0", "ring-1", "ring-2")) {
            assertTrue(failures.get(0).contains(text), failures::toString);
        }
    }

    @Test
    void aDisconnectRollsBackEvenWhileTheTransactionWaitsForALock() throws Exception {
        IgniteClient leaving = connectTo(2);
        ClientCache<Integer, Integer> theirs = leaving.cache(cache.getName());
        try (ClientTransaction tx = client.transactions().txStart(PESSIMISTIC, REPEATABLE_READ)) {
            cache.put(1, 1);
            Future<?> waiting = threads.submit(() -> {
                leaving.transactions().txStart(PESSIMISTIC, REPEATABLE_READ);
                theirs.put(2, 9);
                return theirs.putAsync(1, 9);
            }).get();
            leaving.cacheNames();
            assertFalse(waiting.isDone());
            leaving.close();

            assertNull(outside.getAndPut(2, 2));
            tx.commit();
        }
        assertEquals(1, outside.get(1));
    }

    @Test
    void threadsThatShareAConnectionTakeTurnsAtOneKey() throws Exception {
        IgniteClient shared = connectTo(0);
        ClientCache<Integer, Integer> counter = shared.cache(cache.getName());
        counter.put(1, 0);
        var allHaveStarted = new CountDownLatch(100);
        var limitIsSeen = new CountDownLatch(1);
        List<Future<?>> increments = new ArrayList<>();
        for (int thread = 0; thread < 100; thread++) {
            increments.add(threads.submit(() -> {
                try (ClientTransaction tx = shared.transactions().txStart(PESSIMISTIC, REPEATABLE_READ)) {
                    allHaveStarted.countDown();
                    limitIsSeen.await();
                    counter.put(1, counter.get(1) + 1);
                    tx.commit();
                }
                return null;
            }));
        }
        allHaveStarted.await();
        assertFailsWith("Active transactions per connection limit (100) exceeded", shared.transactions()::txStart);
        limitIsSeen.countDown();
        for (Future<?> increment : increments) {
            increment.get();
        }
        assertEquals(100, outside.get(1));
    }

    @Test
    void putAllIsAtomicWithoutATransaction() throws Exception {
        cache.putAll(entries(0));
        Future<?> writing = threads.submit(() -> IntStream.range(1, 30).forEach(n -> outside.putAll(entries(n))));
        while (!writing.isDone()) {
            try (ClientTransaction tx = client.transactions().txStart(OPTIMISTIC, SERIALIZABLE)) {
                Map<Integer, Integer> seen = cache.getAll(entries(0).keySet());
                tx.commit();
                assertEquals(entries(seen.get(0)), seen);
            } catch (ClientException conflict) {
                assertTrue(conflict.getMessage().contains("Failed to prepare transaction"), conflict::toString);
            }
        }
        writing.get();
        assertEquals(entries(29), cache.getAll(entries(0).keySet()));
    }

    @Test
    void anAtomicCacheIsRefusedAndTheTransactionGoesOn() {
        ClientCache<Integer, Integer> atomic = newCache();
        try (ClientTransaction tx = client.transactions().txStart()) {
            cache.put(1, 1);
            assertFailsWith("Transaction spans operations on atomic cache", () -> atomic.put(1, 1));
            tx.commit();
        }
        assertEquals(1, outside.get(1));
        assertNull(atomic.get(1));
    }
}
