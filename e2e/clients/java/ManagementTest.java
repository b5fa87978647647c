import static java.util.concurrent.TimeUnit.HOURS;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CountDownLatch;
import javax.cache.expiry.Duration;
import javax.cache.expiry.ModifiedExpiryPolicy;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheKeyConfiguration;
import org.apache.ignite.cache.CacheRebalanceMode;
import org.apache.ignite.cache.PartitionLossPolicy;
import org.apache.ignite.cache.QueryEntity;
import org.apache.ignite.cache.QueryIndex;
import org.apache.ignite.cache.QueryIndexType;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientCacheConfiguration;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.client.events.RequestEventListener;
import org.apache.ignite.client.events.RequestSuccessEvent;
import org.apache.ignite.cluster.ClusterState;
import org.apache.ignite.lang.IgniteBiPredicate;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** Caches, the cluster's state, the connection, and the errors for what is not built. */
class ManagementTest extends ClusterTestBase {
    static final class EvenKeys implements IgniteBiPredicate<Integer, Integer> {
        private static final long serialVersionUID = 1;

        @Override public boolean apply(Integer key, Integer value) {
            return key % 2 == 0;
        }
    }

    /** Ignite needs the data region to exist, and fills in what an entity leaves out. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    @SuppressWarnings("deprecation") // The client still sends these properties.
    void aConfigurationComesBackAsItWasSet() {
        var entity = new QueryEntity("java.lang.Long", "Product")
            .setTableName("PRODUCTS")
            .addQueryField("id", "java.lang.Long", "product_id")
            .addQueryField("price", "java.math.BigDecimal", null)
            .setKeyFieldName("id")
            .setKeyFields(Set.of("id"))
            .setNotNullFields(Set.of("price"))
            .setDefaultFieldValues(Map.of("price", 5))
            .setFieldsPrecision(Map.of("price", 10))
            .setFieldsScale(Map.of("price", 2))
            .setIndexes(List.of(new QueryIndex(new LinkedHashMap<>(Map.of("price", false)), QueryIndexType.SORTED)
                .setName("by_price")
                .setInlineSize(12)));
        ClientCacheConfiguration set = newConfig()
            .setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL).setBackups(2).setEagerTtl(false).setGroupName("group")
            .setDefaultLockTimeout(11).setPartitionLossPolicy(PartitionLossPolicy.READ_WRITE_SAFE)
            .setReadFromBackup(false).setRebalanceBatchSize(12).setRebalanceBatchesPrefetchCount(13)
            .setRebalanceDelay(14).setRebalanceMode(CacheRebalanceMode.SYNC).setRebalanceOrder(15)
            .setRebalanceThrottle(16).setRebalanceTimeout(17).setCopyOnRead(false).setMaxConcurrentAsyncOperations(18)
            .setDataRegionName("region").setStatisticsEnabled(true).setMaxQueryIteratorsCount(19)
            .setOnheapCacheEnabled(true).setQueryDetailMetricsSize(20).setQueryParallelism(21).setSqlEscapeAll(true)
            .setSqlIndexMaxInlineSize(22).setSqlSchema("SHOP").setQueryEntities(entity)
            .setKeyConfiguration(new CacheKeyConfiguration("ProductKey", "maker"))
            .setExpiryPolicy(new ModifiedExpiryPolicy(new Duration(HOURS, 1)));
        connectTo(0).createCache(set);
        ClientCacheConfiguration got = connectTo(1).cache(set.getName()).getConfiguration();

        assertEquals(List.of(entity), List.of(got.getQueryEntities()));
        assertEquals(List.of(set.getKeyConfiguration()), List.of(got.getKeyConfiguration()));
        assertEquals(new Duration(HOURS, 1), got.getExpiryPolicy().getExpiryForCreation());
        assertEquals(new Duration(HOURS, 1), got.getExpiryPolicy().getExpiryForUpdate());
        assertNull(got.getExpiryPolicy().getExpiryForAccess());
        // The class has no equals, but prints all of its plain properties.
        assertTrue(set.toString().contains("rebalanceOrder=15"), set.toString());
        assertEquals(set.setExpiryPolicy(null).toString(), got.setExpiryPolicy(null).toString());
    }

    @Test
    void aDestroyedCacheIsGoneAndItsNameStartsAfresh() {
        IgniteClient other = connectTo(2);
        ClientCache<Integer, Integer> cache = connectTo(0).createCache(newConfig());
        String name = cache.getName();
        cache.put(1, 1);
        assertTrue(other.cacheNames().contains(name));
        assertEquals(1, other.getOrCreateCache(name).get(1));
        assertFailsWith("a cache with the same name is already started", () -> other.createCache(name));

        other.destroyCache(name);
        assertFalse(client.cacheNames().contains(name));
        assertFailsWith("Cache does not exist", () -> cache.get(1));
        assertFailsWith("Cache does not exist", () -> other.destroyCache(name));
        other.createCache(name);
        assertNull(cache.get(1));
    }

    /** Ignite's deactivation empties a memory-only cache. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void theClusterStateLimitsOperationsAndKeepsTheData() {
        ClientCache<Integer, Integer> cache = newCache();
        cache.put(1, 1);
        try {
            connectTo(0).cluster().state(ClusterState.ACTIVE_READ_ONLY);
            assertEquals(ClusterState.ACTIVE_READ_ONLY, connectTo(1).cluster().state());
            assertEquals(1, cache.get(1));
            assertFailsWith("read-only", () -> cache.put(1, 2));

            client.cluster().state(ClusterState.INACTIVE);
            assertEquals(ClusterState.INACTIVE, connectTo(2).cluster().state());
            assertFailsWith("inactive", () -> cache.get(1));
            assertFailsWith("inactive", this::newCache);
        } finally {
            client.cluster().state(ClusterState.ACTIVE);
        }
        assertEquals(1, cache.get(1));
    }

    @Test
    void heartbeatsAreAnswered() throws InterruptedException {
        var answered = new CountDownLatch(2);
        connect(config -> config.setHeartbeatEnabled(true).setHeartbeatInterval(50).setEventListeners(
            new RequestEventListener() {
                @Override public void onRequestSuccess(RequestSuccessEvent event) {
                    if (event.operationName().equals("HEARTBEAT")) {
                        answered.countDown();
                    }
                }
            }));
        answered.await();
    }

    @Test
    @Tag(FIRESTEEL_ONLY)
    void whatIsNotBuiltGetsAnErrorAndTheConnectionLivesOn() {
        IgniteClient one = connectTo(0);
        ClientCache<Integer, Integer> cache = one.createCache(newConfig());
        cache.putAll(Map.of(1, 1, 2, 2, 3, 3));
        // A cursor dies with its connection, so this one shows that the client never had to reconnect.
        var entries = cache.query(new ScanQuery<>().setPageSize(1)).iterator();
        entries.next();

        assertFailsWith("does not support scan filters", () -> cache.query(new ScanQuery<>(new EvenKeys())).getAll());
        assertFailsWith("compute tasks, which need Java or .NET classes", () -> one.compute().execute("task", null));
        assertFailsWith("services, which need Java", () -> one.services().serviceProxy("job", Runnable.class).run());
        assertEquals(0, one.services().serviceDescriptors().size());

        entries.next();
        entries.next();
        assertFalse(entries.hasNext());
    }
}
