import static java.util.concurrent.TimeUnit.DAYS;
import static java.util.concurrent.TimeUnit.MILLISECONDS;
import static java.util.stream.Collectors.toMap;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.stream.IntStream;
import javax.cache.Cache;
import javax.cache.expiry.AccessedExpiryPolicy;
import javax.cache.expiry.CreatedExpiryPolicy;
import javax.cache.expiry.Duration;
import javax.cache.expiry.EternalExpiryPolicy;
import javax.cache.expiry.ModifiedExpiryPolicy;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.cache.CachePeekMode;
import org.apache.ignite.cache.query.QueryCursor;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.client.ClientCache;
import org.junit.jupiter.api.Test;

/** Key-value operations, scans and expiry. */
class OperationsTest extends ClusterTestBase {
    private static final Duration BRIEF = new Duration(MILLISECONDS, 200);

    private static Map<Integer, Integer> squares(int count) {
        return IntStream.range(0, count).boxed().collect(toMap(number -> number, number -> number * number));
    }

    @Test
    void conditionalOperations() {
        ClientCache<String, Integer> a = connectTo(0).createCache(newConfig());
        ClientCache<String, Integer> b = connectTo(1).cache(a.getName());
        assertFalse(a.replace("k", 1));
        assertNull(b.getAndReplace("k", 1));
        assertNull(a.getAndPutIfAbsent("k", 1));
        assertFalse(b.putIfAbsent("k", 2));
        assertEquals(1, a.getAndPutIfAbsent("k", 2));
        assertFalse(b.replace("k", 2, 3));
        assertTrue(a.replace("k", 1, 3));
        assertEquals(3, b.getAndPut("k", 4));
        assertEquals(4, a.getAndReplace("k", 5));
        assertFalse(b.remove("k", 4));
        assertTrue(a.containsKey("k"));
        assertEquals(5, b.getAndRemove("k"));
        assertFalse(a.remove("k"));
    }

    @Test
    void operationsOnManyKeys() {
        ClientCache<Integer, Integer> cache = newCache();
        var entries = squares(10_000);
        cache.putAll(entries);
        assertEquals(entries, cache.getAll(squares(10_100).keySet()));
        assertTrue(cache.containsKeys(entries.keySet()));
        assertFalse(cache.containsKeys(Set.of(1, -1)));
        cache.removeAll(Set.of(1, 2, -1));
        cache.clearAll(Set.of(3, 4));
        cache.clear(5);
        assertEquals(9_995, cache.size());
        assertEquals(9_995, cache.size(CachePeekMode.BACKUP));
        assertEquals(2 * 9_995, cache.size(CachePeekMode.ALL));
        cache.clear();
        assertEquals(0, cache.size(CachePeekMode.ALL));
    }

    @Test
    void aReplicatedCacheHasACopyOnEveryNode() {
        ClientCache<Integer, Integer> cache = client.createCache(newConfig().setCacheMode(CacheMode.REPLICATED));
        cache.putAll(squares(100));
        assertEquals(100, cache.size());
        assertEquals(100 * ADDRESSES.size(), cache.size(CachePeekMode.PRIMARY, CachePeekMode.BACKUP));
    }

    @Test
    void manyRequestsInFlightOnOneSocket() {
        ClientCache<Integer, Integer> cache = connectTo(0).createCache(newConfig());
        var entries = squares(10_000);
        List<CompletableFuture<?>> done = new ArrayList<>();
        entries.forEach((key, value) -> done.add(cache.putAsync(key, value)
            .thenCompose(ignored -> cache.getAsync(key))
            .thenAccept(read -> assertEquals(value, read))
            .toCompletableFuture()));
        done.forEach(CompletableFuture::join);
        assertEquals(entries.size(), cache.size());
    }

    @Test
    void compareAndSetLosesNoIncrement() {
        String name = newCache().getName();
        client.cache(name).put("count", 0);
        var caches = IntStream.range(0, 3).mapToObj(node -> connectTo(node).<String, Integer>cache(name)).toList();
        var workers = caches.stream().map(cache -> CompletableFuture.runAsync(() -> {
            for (int increments = 0; increments < 100;) {
                int seen = cache.get("count");
                increments += cache.replace("count", seen, seen + 1) ? 1 : 0;
            }
        }, task -> new Thread(task).start())).toList();
        workers.forEach(CompletableFuture::join);
        assertEquals(300, caches.get(0).get("count"));
    }

    @Test
    void aScanGivesEveryEntryOnce() {
        ClientCache<Integer, Integer> cache = newCache();
        assertEquals(List.of(), cache.query(new ScanQuery<>()).getAll());
        cache.putAll(squares(1500));
        for (int pageSize : new int[] {3, 1500, 100_000}) {
            var scanned = cache.query(new ScanQuery<Integer, Integer>().setPageSize(pageSize)).getAll();
            assertEquals(squares(1500), scanned.stream().collect(toMap(Cache.Entry::getKey, Cache.Entry::getValue)));
        }
    }

    @Test
    void openCursorsAreLimitedAndClosingFreesThem() {
        ClientCache<Integer, Integer> cache = connectTo(0).createCache(newConfig());
        cache.putAll(squares(100));
        List<QueryCursor<?>> open = new ArrayList<>();
        Runnable openOne = () -> {
            var cursor = cache.query(new ScanQuery<>().setPageSize(1));
            cursor.iterator().next();
            open.add(cursor);
        };
        IntStream.range(0, 128).forEach(ignored -> openOne.run());
        assertFailsWith("Too many open cursors", openOne::run);
        open.get(0).close();
        openOne.run();
    }

    @Test
    void entriesExpireAfterCreationUpdateOrAccess() throws InterruptedException {
        ClientCache<String, Integer> cache = newCache();
        cache.putAll(Map.of("updated", 1, "read", 1, "kept", 1));
        cache.<String, Integer>withExpirePolicy(new CreatedExpiryPolicy(BRIEF)).putAll(Map.of("created", 1, "kept", 2));
        cache.<String, Integer>withExpirePolicy(new ModifiedExpiryPolicy(BRIEF)).put("updated", 2);
        assertEquals(1, cache.<String, Integer>withExpirePolicy(new AccessedExpiryPolicy(BRIEF)).get("read"));
        cache.<String, Integer>withExpirePolicy(new CreatedExpiryPolicy(new Duration(DAYS, 1))).put("lasting", 1);
        cache.<String, Integer>withExpirePolicy(new CreatedExpiryPolicy(Duration.ZERO)).put("never", 1);
        assertNull(cache.get("never"));

        await(() -> cache.size(CachePeekMode.ALL) == 2 * 2);
        assertEquals(Map.of("kept", 2, "lasting", 1), cache.getAll(Set.of("created", "updated", "read", "kept", "lasting")));
    }

    @Test
    void aRequestOverridesTheExpiryOfItsCache() throws InterruptedException {
        ClientCache<String, Integer> cache = client.createCache(newConfig().setExpiryPolicy(new CreatedExpiryPolicy(BRIEF)));
        cache.<String, Integer>withExpirePolicy(new EternalExpiryPolicy()).put("eternal", 1);
        cache.put("brief", 1);
        await(() -> !cache.containsKey("brief"));
        assertEquals(1, cache.get("eternal"));
    }
}
