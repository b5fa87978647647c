import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.List;
import java.util.UUID;
import java.util.stream.IntStream;
import java.util.stream.LongStream;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.client.ClientAtomicConfiguration;
import org.apache.ignite.client.ClientAtomicLong;
import org.junit.jupiter.api.Test;

class AtomicLongTest extends ClusterTestBase {
    private final String name = "zähler-" + UUID.randomUUID();

    @Test
    void everyOperationAnswersAsJavasOwn() {
        ClientAtomicLong counter = client.atomicLong(name, 5, true);
        assertEquals(5, connectTo(1).atomicLong(name, 6, true).get());
        assertEquals(6, counter.incrementAndGet());
        assertEquals(6, counter.getAndIncrement());
        assertEquals(6, counter.decrementAndGet());
        assertEquals(6, counter.getAndDecrement());
        assertEquals(-5, counter.addAndGet(-10));
        assertEquals(-5, counter.getAndAdd(7));
        assertFalse(counter.compareAndSet(1, 3));
        assertTrue(counter.compareAndSet(2, 4));
        assertEquals(4, counter.getAndSet(Long.MAX_VALUE));
        assertEquals(Long.MIN_VALUE, counter.incrementAndGet());
    }

    @Test
    void aClosedOneIsGoneUntilItIsCreatedAgain() {
        assertNull(client.atomicLong(name, 1, false));
        ClientAtomicLong counter = client.atomicLong(name, 1, true);
        assertFalse(counter.removed());
        connectTo(2).atomicLong(name, 0, false).close();
        counter.close();
        assertTrue(counter.removed());
        String missing = "AtomicLong with name '" + name + "' does not exist.";
        assertFailsWith(missing, counter::get);
        assertFailsWith(missing, counter::incrementAndGet);
        assertFailsWith(missing, () -> counter.getAndSet(1));
        assertFailsWith(missing, () -> counter.compareAndSet(1, 2));
        client.atomicLong(name, 9, true);
        assertEquals(9, counter.get());
    }

    @Test
    void groupsKeepNamesApartAndTheirCachesHidden() {
        var replicated = new ClientAtomicConfiguration().setGroupName("r" + name).setCacheMode(CacheMode.REPLICATED);
        var twoBackups = new ClientAtomicConfiguration().setGroupName("p" + name).setBackups(2);
        assertNull(client.atomicLong(name, replicated, 0, false));
        var counters = List.of(
            client.atomicLong(name, replicated, 1, true),
            client.atomicLong(name, twoBackups, 2, true),
            client.atomicLong(name, 3, true));
        assertEquals(List.of(1L, 2L, 3L), counters.stream().map(ClientAtomicLong::get).toList());
        assertTrue(client.cacheNames().stream().noneMatch(cache -> cache.contains("-sys-")));
    }

    @Test
    void clientsOfDifferentNodesNeverDrawTheSameNumber() {
        var counters = IntStream.range(0, 3).mapToObj(node -> connectTo(node).atomicLong(name, 0, true)).toList();
        var drawn = counters.parallelStream()
            .flatMap(counter -> LongStream.range(0, 100).mapToObj(ignored -> counter.getAndIncrement()));
        assertEquals(LongStream.range(0, 300).boxed().toList(), drawn.sorted().toList());
    }
}
