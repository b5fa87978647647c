import static org.apache.ignite.transactions.TransactionConcurrency.PESSIMISTIC;
import static org.apache.ignite.transactions.TransactionIsolation.READ_COMMITTED;
import static org.apache.ignite.transactions.TransactionIsolation.SERIALIZABLE;

import java.util.Collections;
import java.util.EnumMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.transactions.TransactionConcurrency;
import org.apache.ignite.transactions.TransactionIsolation;

/**
 * A and B take turns, in transactions of all six kinds and outside any, on a few keys of two caches. C reads and listens.
 *
 * <p>When a step needs a lock that the other client holds, that client writes the key once more and ends its transaction,
 * and only then is the step's answer awaited. So the order of events never depends on timing, and nothing deadlocks.
 */
final class TransactionsScenario {
    private static final int STEPS = 400;

    /** Time for a step to reach the lock. One that is late gets the same answer. */
    private static final int WAIT_MILLIS = 10;
    private static final int TIMEOUT_MILLIS = 40;

    private final Trial trial;
    private final List<Subject> subjects;
    private final Subject atomic;
    private final Map<Who, Transaction> open = new EnumMap<>(Who.class);

    private TransactionsScenario(Trial trial) {
        this.trial = trial;
        subjects = List.of(Subject.plain(trial, "x", 3), Subject.plain(trial, "y", 2));
        subjects.forEach(subject -> subject.create(subject.randomConfig(CacheAtomicityMode.TRANSACTIONAL)));
        atomic = Subject.plain(trial, "atomic", 2);
        atomic.create(atomic.randomConfig(CacheAtomicityMode.ATOMIC));
    }

    static void run(Trial trial) {
        new TransactionsScenario(trial).interleave();
    }

    private void interleave() {
        List<Listener> listeners = subjects.stream().map(subject -> Listener.start(subject, Who.C, subject.name())).toList();
        for (int step = 0; step < STEPS; step++) {
            step(trial.pick(List.of(Who.A, Who.B)));
        }
        for (Who who : List.of(Who.A, Who.B)) {
            if (open.containsKey(who)) {
                end(who, true);
            }
        }
        timeOut(Who.A);
        subjects.forEach(subject -> subject.compareContents(Who.C));
        listeners.forEach(listener -> Listener.compare(List.of(listener)));
    }

    private void step(Who who) {
        int draw = trial.random.nextInt(100);
        if (!open.containsKey(who) && draw < 50) {
            open.put(who, begin(who, 0));
        } else if (open.containsKey(who) && draw < 18) {
            end(who, draw < 14);
        } else if (draw < 90) {
            call(who, trial.pick(subjects).randomCall(open.containsKey(who)));
        } else if (draw < 92) {
            atomic.randomCall(open.containsKey(who)).by(who);
        } else if (draw < 94) {
            trial.pick(subjects).compareContents(who);
        } else if (draw < 96) {
            probeLock();
        } else if (draw < 97) {
            disconnect(who);
        } else {
            trial.pick(subjects).call(Operation.GET_ALL).by(Who.C);
        }
    }

    private Transaction begin(Who who, long timeout) {
        return new Transaction(trial, who, trial.pick(TransactionConcurrency.values()),
            trial.pick(TransactionIsolation.values()), timeout);
    }

    private void call(Who who, Call call) {
        Transaction own = open.get(who);
        Set<Transaction.Key> needed = own == null ? locksOutside(call) : own.locksOf(call);
        if (call.operation().kind == Operation.Kind.UNTRANSACTED && !heldAgainst(who, needed).isEmpty()) {
            return;
        }
        if (own != null) {
            own.locks.addAll(needed);
        }
        boolean waits = own == null || own.pessimistic;
        await(who, trial.start(who, call.toString(), call), waits ? needed : Set.of());
    }

    private static Set<Transaction.Key> locksOutside(Call call) {
        return switch (call.operation().kind) {
            case READ, CONTAINS -> Set.of();
            default -> Transaction.keysOf(call.subject(), call.keys().isEmpty() ? call.subject().keys() : call.keys());
        };
    }

    private void end(Who who, boolean commit) {
        Transaction own = open.remove(who);
        boolean waits = commit && !own.pessimistic && own.isolation != SERIALIZABLE;
        await(who, own.startEnd(commit), waits ? own.locks : Set.of());
    }

    /** Lets the other client get out of the way, if it holds one of the keys. */
    private void await(Who who, Trial.Pending step, Set<Transaction.Key> needed) {
        List<Transaction.Key> held = heldAgainst(who, needed);
        if (!held.isEmpty()) {
            trial.steps.add("(" + who + " has sent a step that must wait for a lock)");
            Trial.pause(WAIT_MILLIS);
            Transaction.Key key = trial.pick(held);
            key.subject().call(Operation.GET_AND_PUT, List.of(key.key())).by(other(who));
            end(other(who), !trial.oneIn(4));
        }
        trial.finish(step);
    }

    private List<Transaction.Key> heldAgainst(Who who, Set<Transaction.Key> needed) {
        return held(other(who)).stream().filter(needed::contains).toList();
    }

    /** In an order that depends on the seed alone. */
    private List<Transaction.Key> held(Who who) {
        Transaction holder = open.get(who);
        if (holder == null || !holder.pessimistic) {
            return Collections.emptyList();
        }
        return subjects.stream()
            .flatMap(subject -> subject.keys().stream().map(key -> new Transaction.Key(subject, key)))
            .filter(holder.locks::contains)
            .toList();
    }

    private static Who other(Who who) {
        return who == Who.A ? Who.B : Who.A;
    }

    /** C must time out on a key that is locked. */
    private void probeLock() {
        List<Transaction.Key> held = held(trial.pick(List.of(Who.A, Who.B)));
        if (!held.isEmpty()) {
            Transaction.Key key = trial.pick(held);
            var probe = new Transaction(trial, Who.C, PESSIMISTIC, READ_COMMITTED, TIMEOUT_MILLIS);
            key.subject().call(Operation.PUT, List.of(key.key())).by(Who.C);
            probe.end(trial.random.nextBoolean());
        }
    }

    /** A server rolls back in its own time, so C then waits for the locks. */
    private void disconnect(Who who) {
        List<Transaction.Key> held = held(who);
        trial.prepare(who, "reconnect", Actor::reconnect);
        open.remove(who);
        held.forEach(key -> key.subject().call(Operation.GET_AND_PUT, List.of(key.key())).by(Who.C));
    }

    /** Writes until the transaction is out of time. None of it may take effect. */
    private void timeOut(Who who) {
        Transaction transaction = begin(who, TIMEOUT_MILLIS);
        Subject subject = trial.pick(subjects);
        Call put = subject.call(Operation.PUT);
        trial.ask(who, "until it fails: " + put, actor -> {
            while (true) {
                put.perform(actor);
                Thread.sleep(WAIT_MILLIS);
            }
        });
        subject.call(Operation.GET).by(who);
        subject.randomCall(true).by(who);
        transaction.end(trial.random.nextBoolean());
    }
}
