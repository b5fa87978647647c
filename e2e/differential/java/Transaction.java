import java.util.Collections;
import java.util.HashSet;
import java.util.List;
import java.util.Optional;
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

    /** The keys that it has used, and those that the other client has used meanwhile. */
    final Set<Key> used = new HashSet<>();
    final Set<Key> contended = new HashSet<>();

    /** The keys that the other client has to leave alone, or a {@link Rule} would come into play. */
    final Set<Key> reserved = new HashSet<>();

    final boolean pessimistic;

    /** Optimistic and serializable: its commit checks what it has read, and does not wait for locks. */
    final boolean validated;

    private final Trial trial;
    private final boolean repeatable;
    private final Who who;

    /** The keys that it has met, and those of them that it has put and not removed since. */
    private final Set<Key> met = new HashSet<>();
    private final Set<Key> present = new HashSet<>();
    private final Set<Key> writtenOnCondition = new HashSet<>();

    Transaction(Trial trial, Who who, TransactionConcurrency concurrency, TransactionIsolation isolation,
        long timeout) {
        this.trial = trial;
        this.who = who;
        pessimistic = concurrency == TransactionConcurrency.PESSIMISTIC;
        validated = !pessimistic && isolation == TransactionIsolation.SERIALIZABLE;
        repeatable = isolation != TransactionIsolation.READ_COMMITTED;
        trial.prepare(who, "begin " + concurrency + " " + isolation + (timeout > 0 ? " for " + timeout + " ms" : ""),
            actor -> actor.keep(HANDLE, actor.client().transactions().withLabel("of " + who)
                .txStart(concurrency, isolation, timeout)));
    }

    static Set<Key> keysOf(Call call) {
        List<Value> keys = call.keys().isEmpty() ? call.subject().keys() : call.keys();
        return keys.stream().map(key -> new Key(call.subject(), key)).collect(Collectors.toSet());
    }

    /** The locks that a call adds. */
    Set<Key> locksOf(Call call) {
        boolean locking = switch (call.operation().kind) {
            case READ -> pessimistic && repeatable;
            case WRITE, CONDITIONAL -> true;
            case CONTAINS, UNTRANSACTED -> false;
        };
        return locking ? keysOf(call) : Set.of();
    }

    /** The deliberate difference that shows if another client uses the call's keys during this transaction. */
    Optional<Rule> ruleUnderContention(Call call) {
        Operation operation = call.operation();
        if (operation.kind == Operation.Kind.CONTAINS && repeatable || operation == Operation.REMOVE && validated) {
            return Optional.of(Rule.EXISTENCE_IS_A_READ);
        } else if (operation.kind == Operation.Kind.CONDITIONAL && !pessimistic && !validated) {
            return Optional.of(Rule.CHANGED_CONDITIONS);
        }
        return Optional.empty();
    }

    /** Whether the call may be made, in which case it is taken to have been. */
    boolean admits(Call call) {
        Set<Key> keys = keysOf(call);
        Operation operation = call.operation();
        boolean writes = operation.kind == Operation.Kind.WRITE || operation.kind == Operation.Kind.CONDITIONAL;
        boolean answersIfRemoved = operation == Operation.REMOVE || operation == Operation.REMOVE_IF_EQUALS;
        if (writes && !Collections.disjoint(writtenOnCondition, keys) && trial.excludes(Rule.WRITES_AFTER_CONDITIONS)) {
            return false;
        }
        boolean mayRemoveNothing = answersIfRemoved && met.containsAll(keys) && !present.containsAll(keys);
        if (mayRemoveNothing && !pessimistic && trial.excludes(Rule.REMOVAL_OF_NOTHING)) {
            return false;
        }
        if (operation.kind == Operation.Kind.CONDITIONAL) {
            writtenOnCondition.addAll(keys);
        }
        met.addAll(keys);
        switch (operation) {
            case PUT, PUT_ALL, GET_AND_PUT -> present.addAll(keys);
            case REMOVE, REMOVE_IF_EQUALS, GET_AND_REMOVE, REMOVE_KEYS -> present.removeAll(keys);
            default -> { }
        }
        return true;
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
