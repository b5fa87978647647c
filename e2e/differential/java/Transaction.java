import java.util.HashSet;
import java.util.List;
import java.util.Set;
import java.util.stream.Collectors;
import org.apache.ignite.client.ClientTransaction;
import org.apache.ignite.transactions.TransactionConcurrency;
import org.apache.ignite.transactions.TransactionIsolation;

/**
 * A transaction that is open on both servers, and the keys that it is expected to lock.
 *
 * <p>That expectation only schedules the steps. Their answers are never predicted.
 */
final class Transaction {
    record Key(Subject subject, Value key) {}

    private static final String HANDLE = "transaction";

    /** What a pessimistic one has locked, or an optimistic one will lock to commit. */
    final Set<Key> locks = new HashSet<>();
    final boolean pessimistic;
    final TransactionIsolation isolation;

    private final Trial trial;
    private final Who who;

    Transaction(Trial trial, Who who, TransactionConcurrency concurrency, TransactionIsolation isolation, long timeout) {
        this.trial = trial;
        this.who = who;
        this.isolation = isolation;
        pessimistic = concurrency == TransactionConcurrency.PESSIMISTIC;
        trial.prepare(who, "begin " + concurrency + " " + isolation + (timeout > 0 ? " for " + timeout + " ms" : ""),
            actor -> actor.keep(HANDLE, actor.client().transactions().withLabel("of " + who).txStart(concurrency, isolation, timeout)));
    }

    static Set<Key> keysOf(Subject subject, List<Value> keys) {
        return keys.stream().map(key -> new Key(subject, key)).collect(Collectors.toSet());
    }

    /** The locks that a call adds. */
    Set<Key> locksOf(Call call) {
        boolean locking = switch (call.operation().kind) {
            case READ -> pessimistic && isolation != TransactionIsolation.READ_COMMITTED;
            case WRITE, CONDITIONAL -> true;
            case CONTAINS, UNTRANSACTED -> false;
        };
        return locking ? keysOf(call.subject(), call.keys()) : Set.of();
    }

    Answer end(boolean commit) {
        return trial.finish(startEnd(commit));
    }

    Trial.Pending startEnd(boolean commit) {
        return trial.start(who, commit ? "commit" : "roll back", actor -> {
            try (ClientTransaction transaction = actor.kept(HANDLE)) {
                if (commit) {
                    transaction.commit();
                } else {
                    transaction.rollback();
                }
            }
            return Text.DONE;
        });
    }
}
