import static org.apache.ignite.transactions.TransactionConcurrency.PESSIMISTIC;
import static org.apache.ignite.transactions.TransactionIsolation.READ_COMMITTED;

import java.util.ArrayList;
import java.util.Collections;
import java.util.EnumMap;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.transactions.TransactionConcurrency;
import org.apache.ignite.transactions.TransactionIsolation;

/**
 * A and B take turns on a few keys of two caches, in transactions of all six kinds and outside any. C looks on.
 *
 * <p>When a step needs a lock that the other client holds, that client writes the key once more and ends its
 * transaction, and only then is the step's answer awaited. So no answer depends on timing, and nothing deadlocks.
 */
final class TransactionsScenario {
    private static final int STEPS = 600;

    /** Time for a step to reach the lock. One that is late gets the same answer. */
    private static final int WAIT_MILLIS = 10;
    private static final int TIMEOUT_MILLIS = 40;

    private final Trial trial;
    private final List<Subject> subjects;
    private final Subject atomic;
    private final Map<Who, Transaction> open = new EnumMap<>(Who.class);
    private final Map<Transaction.Key, List<Value>> sent = new HashMap<>();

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
        List<Listener> listeners =
            subjects.stream().map(subject -> Listener.start(subject, Who.C, subject.name())).toList();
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
            if (open.containsKey(other(who))) {
                open.get(who).contended.addAll(open.get(other(who)).used);
            }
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

    private void call(Who who, Call drawn) {
        Transaction own = open.get(who);
        Set<Transaction.Key> keys = Transaction.keysOf(drawn);
        if (!admit(who, drawn, keys)) {
            return;
        }
        Set<Transaction.Key> awaited = switch (drawn.operation().kind) {
            case READ, CONTAINS -> Set.of();
            default -> keys;
        };
        if (own != null) {
            own.locks.addAll(own.locksOf(drawn));
            awaited = own.pessimistic ? own.locksOf(drawn) : Set.of();
        }
        Call call = withFreshValues(drawn);
        await(who, trial.start(who, call.toString(), call), awaited);
    }

    /** Whether the call keeps clear of the deliberate differences. If so, notes what later calls have to avoid. */
    private boolean admit(Who who, Call call, Set<Transaction.Key> keys) {
        Transaction own = open.get(who);
        Transaction rival = open.get(other(who));
        boolean clears =
            call.operation().kind == Operation.Kind.UNTRANSACTED && call.operation() != Operation.REMOVE_ALL;
        boolean reserves = own != null && own.ruleUnderContention(call).filter(trial::excludes).isPresent();
        if (clears && trial.excludes(Rule.CLEARING_LOCKED_KEYS) && !heldAgainst(who, keys).isEmpty()
            || reserves && !Collections.disjoint(own.contended, keys)
            || rival != null && !Collections.disjoint(rival.reserved, keys)
            || own != null && !own.admits(call)) {
            return false;
        }
        if (own != null) {
            own.used.addAll(keys);
            own.reserved.addAll(reserves ? keys : Set.of());
        }
        if (rival != null) {
            rival.contended.addAll(keys);
        }
        return true;
    }

    /** Writes values that no key has had, and expects one of the last two that were sent for the key. */
    private Call withFreshValues(Call call) {
        if (!trial.excludes(Rule.CONFLICTS_BY_VALUE) || call.values().isEmpty()) {
            return call;
        }
        var values = new ArrayList<Value>();
        for (Value key : call.keys()) {
            List<Value> history =
                sent.computeIfAbsent(new Transaction.Key(call.subject(), key),
                    first -> new ArrayList<>(Values.numbers(2)));
            if (call.operation() == Operation.REPLACE_IF_EQUALS || call.operation() == Operation.REMOVE_IF_EQUALS) {
                values.add(history.get(history.size() - (trial.oneIn(3) ? 2 : 1)));
            }
            if (call.operation() != Operation.REMOVE_IF_EQUALS) {
                history.add(Value.of(history.size()));
                values.add(history.get(history.size() - 1));
            }
        }
        return new Call(call.subject(), call.operation(), call.keys(), values, null);
    }

    private void overwrite(Who who, Transaction.Key key) {
        withFreshValues(key.subject().call(Operation.GET_AND_PUT, List.of(key.key()))).by(who);
    }

    private void end(Who who, boolean commit) {
        Transaction own = open.remove(who);
        boolean waits = commit && !own.pessimistic && !own.validated;
        await(who, own.startEnd(commit), waits ? own.locks : Set.of());
    }

    /** Lets the other client get out of the way, if it holds one of the keys. */
    private void await(Who who, Trial.Pending step, Set<Transaction.Key> needed) {
        List<Transaction.Key> held = heldAgainst(who, needed);
        if (!held.isEmpty()) {
            trial.steps.add("(" + who + " has sent a step that must wait for a lock)");
            Trial.pause(WAIT_MILLIS);
            overwrite(other(who), trial.pick(held));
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
            return List.of();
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
            overwrite(Who.C, key);
            probe.end(trial.random.nextBoolean());
        }
    }

    /** A server rolls back in its own time, so C then waits for the locks. */
    private void disconnect(Who who) {
        List<Transaction.Key> held = held(who);
        trial.prepare(who, "reconnect", Actor::reconnect);
        open.remove(who);
        held.forEach(key -> overwrite(Who.C, key));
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
