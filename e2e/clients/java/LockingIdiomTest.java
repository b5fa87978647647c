import static org.apache.ignite.transactions.TransactionConcurrency.PESSIMISTIC;
import static org.apache.ignite.transactions.TransactionIsolation.REPEATABLE_READ;
import static org.junit.jupiter.api.Assertions.assertEquals;

import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Objects;
import java.util.concurrent.CompletableFuture;
import java.util.stream.IntStream;
import java.util.stream.LongStream;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientTransaction;
import org.apache.ignite.client.IgniteClient;
import org.junit.jupiter.api.Test;

/** The way to lock from a thin client that docs/data-structures.md shows. */
class LockingIdiomTest extends ClusterTestBase {
    private static final int TURNS = 10;

    private final List<Long> tokens = Collections.synchronizedList(new ArrayList<>());

    private void takeTurns(IgniteClient rival, String cache) {
        ClientCache<String, Long> locks = rival.cache(cache);
        for (int turn = 0; turn < TURNS; turn++) {
            try (ClientTransaction tx = rival.transactions().txStart(PESSIMISTIC, REPEATABLE_READ, 30_000)) {
                long token = Objects.requireNonNullElse(locks.get("report"), 0L) + 1;
                locks.put("report", token);
                tokens.add(token);
                tx.commit();
            }
        }
    }

    @Test
    void rivalsWorkInTheOrderOfTheirTokens() {
        String cache = client.createCache(newConfig().setAtomicityMode(CacheAtomicityMode.TRANSACTIONAL)).getName();
        var rivals = IntStream.range(0, ADDRESSES.size()).mapToObj(this::connectTo)
            .map(rival -> CompletableFuture.runAsync(() -> takeTurns(rival, cache), work -> new Thread(work).start()));
        rivals.toList().forEach(CompletableFuture::join);
        assertEquals(LongStream.rangeClosed(1, TURNS * ADDRESSES.size()).boxed().toList(), tokens);
    }
}
