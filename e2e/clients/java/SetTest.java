import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertNull;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.ArrayList;
import java.util.List;
import java.util.Set;
import java.util.UUID;
import java.util.stream.IntStream;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.client.ClientCollectionConfiguration;
import org.apache.ignite.client.ClientIgniteSet;
import org.apache.ignite.configuration.BinaryConfiguration;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.ValueSource;

class SetTest extends ClusterTestBase {
    private final String name = "größe-" + UUID.randomUUID();

    private static ClientCollectionConfiguration config(boolean colocated) {
        return new ClientCollectionConfiguration().setColocated(colocated).setBackups(1);
    }

    private static List<Integer> upTo(int end) {
        return IntStream.range(0, end).boxed().toList();
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void everyOperationAnswersAsJavasOwn(boolean colocated) {
        try (ClientIgniteSet<Integer> set = client.set(name, config(colocated))) {
            assertEquals(colocated, set.colocated());
            assertTrue(set.isEmpty());
            assertTrue(set.add(1));
            assertFalse(set.add(1));
            assertTrue(set.addAll(List.of(1, 2, 3, 4, 5)));
            assertFalse(set.addAll(List.of(1, 2)));
            assertTrue(set.contains(2));
            assertFalse(set.contains(2L));
            assertTrue(set.containsAll(List.of(1, 5, 1)));
            assertFalse(set.containsAll(List.of(1, 6)));
            assertTrue(set.remove(1));
            assertFalse(set.remove(1));
            assertTrue(set.removeAll(List.of(1, 2)));
            assertFalse(set.removeAll(List.of(1, 2)));
            assertTrue(set.retainAll(List.of(3, 4, 9)));
            assertFalse(set.retainAll(List.of(3, 4)));
            assertEquals(Set.of(3, 4), Set.of(connectTo(1).set(name, null).toArray()));
            assertEquals(2, set.size());
            assertTrue(set.retainAll(List.of()));
            set.add(7);
            set.clear();
            assertFalse(set.iterator().hasNext());
        }
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void aClosedSetIsGoneAndItsSuccessorIsEmpty(boolean colocated) {
        assertNull(client.set(name, null));
        ClientIgniteSet<Integer> set = client.set(name, config(colocated));
        set.addAll(upTo(10));
        assertFalse(set.removed());
        set.close();
        set.close();
        assertTrue(set.removed());
        assertNull(connectTo(2).set(name, null));
        String missing = "IgniteSet with name '" + name + "' does not exist.";
        assertFailsWith(missing, () -> set.add(1));
        assertFailsWith(missing, set::size);
        assertFailsWith(missing, set::iterator);
        try (var successor = client.set(name, config(colocated))) {
            assertEquals(0, successor.size());
        }
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    void iteratorsGoPageByPage(boolean colocated) {
        try (ClientIgniteSet<Integer> set = client.set(name, config(colocated))) {
            set.addAll(upTo(300));
            for (int pageSize : List.of(7, 100, 1024)) {
                assertEquals(upTo(300), new ArrayList<>(set.pageSize(pageSize)).stream().sorted().toList());
            }
        }
    }

    @Test
    void unfinishedIteratorsHoldNothingUp() throws Exception {
        try (ClientIgniteSet<Integer> set = connectTo(0).set(name, config(true))) {
            set.addAll(upTo(140));
            var inUse = set.pageSize(1).iterator();
            for (int unfinished = 0; unfinished < 130; unfinished++) {
                assertTrue(set.iterator().hasNext());
                inUse.next();
            }
            inUse.close();
        }
    }

    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    @Tag(FIRESTEEL_ONLY)
    void anObjectIsOneElementHoweverItIsWritten(boolean colocated) {
        var person = new Samples.Person("größe", new Samples.Address("Köln"));
        var fullFooters = connect(settings -> settings
            .setAutoBinaryConfigurationEnabled(false)
            .setBinaryConfiguration(new BinaryConfiguration().setCompactFooter(false)));
        try (ClientIgniteSet<Object> set = client.set(name, config(colocated))) {
            assertTrue(set.add(person));
            assertFalse(set.add(client.binary().toBinary(person)));
            assertFalse(set.serverKeepBinary(false).add(person));
            assertFalse(fullFooters.set(name, null).add(person));
            assertEquals(1, set.size());
            assertTrue(set.remove(set.iterator().next()));
        }
    }

    /** Java writes an instance that is in a list twice only once, even if different elements hold it. */
    @ParameterizedTest
    @ValueSource(booleans = {false, true})
    @Tag(FIRESTEEL_ONLY)
    void theElementsOfAListMayShareTheirParts(boolean colocated) {
        var home = new Samples.Address("Köln");
        var first = new Samples.Person("first", home);
        var second = new Samples.Person("second", home);
        try (ClientIgniteSet<Object> set = client.set(name, config(colocated))) {
            assertTrue(set.addAll(List.of(first, second, first, home)));
            assertEquals(3, set.size());
            assertTrue(set.contains(second) && set.contains(home));
            assertTrue(set.retainAll(List.of(home, second)));
            assertEquals(2, set.toArray().length);
        }
    }

    @Test
    void aNameStandsForOneSetInEachConfiguration() {
        var configs = List.of(
            config(false),
            config(false).setGroupName("sets"),
            config(false).setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL).setGroupName("sets"),
            config(false).setCacheMode(CacheMode.REPLICATED).setGroupName("replicated sets"));
        var sets = configs.stream().map(config -> client.set(name, config)).toList();
        sets.forEach(set -> assertTrue(set.add(1)));
        assertEquals(List.of(false, false, false, true), sets.stream().map(ClientIgniteSet::colocated).toList());
        assertFailsWith("same name but different configuration", () -> client.set(name, config(true)));
        assertTrue(client.cacheNames().stream().noneMatch(cache -> cache.contains(name)));
        sets.forEach(ClientIgniteSet::close);
    }
}
