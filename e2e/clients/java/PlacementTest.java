import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.IntFunction;
import java.util.stream.IntStream;
import javax.cache.Cache;
import org.apache.ignite.cache.CacheKeyConfiguration;
import org.apache.ignite.cache.affinity.AffinityKeyMapped;
import org.apache.ignite.cache.affinity.rendezvous.RendezvousAffinityFunction;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientCacheConfiguration;
import org.apache.ignite.client.events.RequestEventListener;
import org.apache.ignite.client.events.RequestStartEvent;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** A key lies in the partition that Ignite would give it, and the client finds its primary unaided. */
class PlacementTest extends ClusterTestBase {
    private static final RendezvousAffinityFunction IGNITE_AFFINITY = new RendezvousAffinityFunction();

    /** Placed by {@code customer} where a cache's configuration says so. */
    static final class OrderKey {
        final int order;
        final String customer;

        OrderKey(int order) {
            this.order = order;
            this.customer = "customer " + order % 20;
        }
    }

    static final class AnnotatedKey {
        final int order;
        @AffinityKeyMapped final long customer;

        AnnotatedKey(int order) {
            this.order = order;
            this.customer = order % 20;
        }
    }

    private static ClientCacheConfiguration placedByCustomer() {
        return newConfig().setKeyConfiguration(new CacheKeyConfiguration(OrderKey.class.getName(), "customer"));
    }

    private static void assertPlacedBy(Object affinityKey, Object key, ClientCache<Object, Integer> cache) {
        int marker = cache.size();
        cache.put(key, marker);
        var partition = cache.query(new ScanQuery<Object, Integer>(IGNITE_AFFINITY.partition(affinityKey))).getAll();
        assertTrue(partition.stream().anyMatch(entry -> entry.getValue() == marker), "key " + key);
    }

    @Test
    void aKeyIsPlacedByItsJavaHash() {
        ClientCache<Object, Integer> cache = newCache();
        Samples.scalars().forEach(key -> assertPlacedBy(key, key, cache));
        var nested = new Samples.Person("größe", new Samples.Address("Köln"));
        for (Object key : List.of(Samples.Color.GREEN, nested, new Samples.Empty(), new Samples.Raw("a", -1))) {
            assertPlacedBy(client.binary().toBinary(key), key, cache);
        }
    }

    @Test
    void aKeyIsPlacedByItsAffinityField() {
        ClientCache<Object, Integer> configured = client.createCache(placedByCustomer());
        ClientCache<Object, Integer> plain = newCache();
        for (int order = 0; order < 10; order++) {
            assertPlacedBy(new OrderKey(order).customer, new OrderKey(order), configured);
            assertPlacedBy(new AnnotatedKey(order).customer, new AnnotatedKey(order), plain);
        }
    }

    @Test
    void requestsGoToThePrimary() throws InterruptedException {
        assertRoutedToPrimaries(newConfig(), number -> number);
        assertRoutedToPrimaries(newConfig(), number -> new Samples.Address("city " + number));
        assertRoutedToPrimaries(placedByCustomer(), OrderKey::new);
    }

    /** Ignite tells clients only of the affinity fields in a cache's configuration. */
    @Test
    @Tag(FIRESTEEL_ONLY)
    void requestsGoToThePrimaryOfAnAnnotatedKey() throws InterruptedException {
        assertRoutedToPrimaries(newConfig(), AnnotatedKey::new);
    }

    private void assertRoutedToPrimaries(ClientCacheConfiguration config, IntFunction<Object> keyOf)
        throws InterruptedException {
        int keys = 60;
        ClientCache<Object, Integer> filled = client.createCache(config);
        IntStream.range(0, keys).forEach(number -> filled.put(keyOf.apply(number), number));
        Map<Integer, Integer> primaryPorts = new HashMap<>();
        for (int node = 0; node < ADDRESSES.size(); node++) {
            var local = connectTo(node).cache(config.getName()).query(new ScanQuery<Object, Integer>().setLocal(true));
            for (Cache.Entry<Object, Integer> entry : local.getAll()) {
                primaryPorts.merge(entry.getValue(), Integer.valueOf(ADDRESSES.get(node).split(":")[1]), (a, b) -> {
                    throw new AssertionError("two nodes call key " + entry.getValue() + " their own");
                });
            }
        }
        assertEquals(keys, primaryPorts.size());
        assertEquals(ADDRESSES.size(), primaryPorts.values().stream().distinct().count());

        var lastPort = new AtomicInteger();
        ClientCache<Object, Integer> observed = connect(settings -> settings.setEventListeners(new RequestEventListener() {
            @Override public void onRequestStart(RequestStartEvent event) {
                if (event.operationName().equals("CACHE_GET")) {
                    lastPort.set(event.connectionDescription().remoteAddress().getPort());
                }
            }
        })).cache(config.getName());
        // The client opens its other connections in the background, and until then uses the one that it has.
        await(() -> IntStream.range(0, keys).allMatch(number -> {
            assertEquals(number, observed.get(keyOf.apply(number)));
            return lastPort.get() == primaryPorts.get(number);
        }));
    }
}
