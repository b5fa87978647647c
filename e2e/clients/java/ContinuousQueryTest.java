import static org.junit.jupiter.api.Assertions.assertEquals;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;
import java.util.function.Consumer;
import javax.cache.configuration.FactoryBuilder;
import javax.cache.event.CacheEntryEvent;
import javax.cache.expiry.CreatedExpiryPolicy;
import javax.cache.expiry.Duration;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheEntryEventSerializableFilter;
import org.apache.ignite.cache.query.ContinuousQuery;
import org.apache.ignite.cache.query.QueryCursor;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientTransaction;
import org.apache.ignite.client.IgniteClient;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** Continuous queries. Events are in order only for one key, so a test that expects none writes that key again. */
class ContinuousQueryTest extends ClusterTestBase {
    private final BlockingQueue<CacheEntryEvent<?, ?>> events = new LinkedBlockingQueue<>();
    private IgniteClient listening;
    private ClientCache<Object, Object> cache;

    static class KeepAll implements CacheEntryEventSerializableFilter<Object, Object> {
        private static final long serialVersionUID = 1;

        @Override
        public boolean evaluate(CacheEntryEvent<?, ?> event) {
            return true;
        }
    }

    @BeforeEach
    void createCache() {
        // By default the client hands each notification to a pool of threads, which may reorder them.
        listening = connect(config -> config.setAsyncContinuationExecutor(Runnable::run));
        cache = client.createCache(newConfig().setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL));
    }

    private QueryCursor<?> listen(Consumer<ContinuousQuery<Object, Object>> adjust) {
        var query = new ContinuousQuery<>().setLocalListener(batch -> batch.forEach(events::add));
        adjust.accept(query);
        return listening.cache(cache.getName()).withKeepBinary().query(query);
    }

    private void expect(String... expected) throws InterruptedException {
        for (String description : expected) {
            CacheEntryEvent<?, ?> event = events.take();
            assertEquals(description,
                event.getEventType() + " " + event.getKey() + " " + event.getOldValue() + " " + event.getValue());
        }
    }

    @Test
    void everyKindOfEventArrives() throws InterruptedException {
        listen(query -> query.setIncludeExpired(true));
        cache.put(1, "a");
        cache.put(1, "b");
        cache.remove(1);
        cache.withExpirePolicy(new CreatedExpiryPolicy(new Duration(TimeUnit.MILLISECONDS, 200))).put(1, "c");
        // The client gives the old value as the value of an entry that is gone.
        expect("CREATED 1 null a", "UPDATED 1 a b", "REMOVED 1 b b", "CREATED 1 null c", "EXPIRED 1 c c");
    }

    @Test
    void removingIsToldAndClearingIsNot() throws InterruptedException {
        listen(query -> { });
        List<Runnable> clearings = List.of(() -> cache.clear(1), () -> cache.clearAll(Set.of(1, 2)), cache::clear);
        for (Runnable clearing : clearings) {
            cache.put(1, "a");
            expect("CREATED 1 null a");
            clearing.run();
        }
        for (Runnable removal : List.<Runnable>of(() -> cache.removeAll(Set.of(1, 2)), cache::removeAll)) {
            cache.put(1, "b");
            removal.run();
            expect("CREATED 1 null b", "REMOVED 1 b b");
        }
    }

    @Test
    void aTransactionIsToldAsItsNetEffectAndARollbackNotAtAll() throws InterruptedException {
        listen(query -> { });
        for (boolean commits : List.of(false, true)) {
            try (ClientTransaction tx = client.transactions().txStart()) {
                cache.put(1, "draft");
                cache.put(1, commits);
                if (commits) {
                    tx.commit();
                }
            }
        }
        expect("CREATED 1 null true");
    }

    @Test
    void batchedEventsFromAllNodesComeOnceAndInOrderForEachKey() throws InterruptedException {
        listen(query -> query.setPageSize(7).setTimeInterval(50));
        int keys = 20;
        int rounds = 10;
        for (int write = 0; write < keys * rounds; write++) {
            cache.put(write % keys, write / keys);
        }
        int[] next = new int[keys];
        for (int write = 0; write < keys * rounds; write++) {
            CacheEntryEvent<?, ?> event = events.take();
            assertEquals(next[(Integer) event.getKey()]++, event.getValue());
        }
    }

    @Test
    void objectsArriveAsKeysAndValues() throws InterruptedException {
        listen(query -> { });
        List<BinaryObject> objects = new ArrayList<>();
        for (int number = 0; number < 3; number++) {
            objects.add(client.binary().builder("Listened").setField("number", number).build());
        }
        cache.put(objects.get(0), objects.get(1));
        cache.put(objects.get(0), objects.get(2));
        events.take();
        CacheEntryEvent<?, ?> update = events.take();
        assertEquals(objects, List.of(update.getKey(), update.getOldValue(), update.getValue()));
    }

    @Test
    void anInitialScanShowsWhatWasThereAndAClosedQueryNothingMore() throws InterruptedException {
        cache.putAll(Map.of(1, "a", 2, "b"));
        try (QueryCursor<?> cursor = listen(query -> query.setInitialQuery(new ScanQuery<>()))) {
            int seen = 0;
            for (var entries = cursor.iterator(); entries.hasNext(); entries.next()) {
                seen++;
            }
            assertEquals(2, seen);
            cache.put(1, "c");
            expect("UPDATED 1 a c");
        }
        cache.put(1, "unheard");
        listen(query -> { });
        cache.put(1, "d");
        expect("UPDATED 1 unheard d");
    }

    @Test
    @Tag(FIRESTEEL_ONLY)
    void aRemoteFilterIsRefusedWithTheReason() {
        assertFailsWith("remote filters, which need Java or .NET classes on the server",
            () -> listen(query -> query.setRemoteFilterFactory(FactoryBuilder.factoryOf(new KeepAll()))));
    }
}
