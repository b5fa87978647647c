import java.util.List;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.transactions.TransactionConcurrency;
import org.apache.ignite.transactions.TransactionIsolation;

/**
 * Expiry policies of caches and of single calls, in and out of transactions.
 *
 * <p>A lifetime is zero, brief, or longer than the test. All writes are made within half of the brief one, and what
 * is left is read once it is over. An attempt that was too slow counts for nothing, and is repeated with a longer one.
 */
final class ExpiryScenario {
    private static final int KEYS = 12;
    private static final int STEPS = 50;
    private static final long FIRST_BRIEF_MILLIS = 1000;
    private static final Lifetimes UNTOUCHED =
        new Lifetimes(Lifetimes.UNCHANGED, Lifetimes.UNCHANGED, Lifetimes.UNCHANGED);

    private final Trial trial;
    private final long brief;
    private final Subject subject;
    private final boolean transactional;

    /** The cache's own. */
    private final Lifetimes policy;

    private ExpiryScenario(Trial trial, long brief) {
        this.trial = trial;
        this.brief = brief;
        subject = Subject.plain(trial, "expiry" + brief, KEYS);
        transactional = trial.random.nextBoolean();
        policy = trial.oneIn(3) ? lifetimes() : UNTOUCHED;
    }

    static void run(Trial trial) {
        long seed = trial.random.nextLong();
        long brief = FIRST_BRIEF_MILLIS;
        do {
            if (brief > Trial.PATIENCE_SECONDS * 2000L) {
                throw new Trial.Disagreement("the servers are too slow for a test of expiry");
            }
            trial.random.setSeed(seed);
            brief *= 2;
        } while (!new ExpiryScenario(trial, brief / 2).attempt());
    }

    private boolean attempt() {
        var config = subject.randomConfig(transactional ? CacheAtomicityMode.TRANSACTIONAL : CacheAtomicityMode.ATOMIC);
        subject.create(policy == UNTOUCHED ? config : config.setExpiryPolicy(policy));
        Listener listener = Listener.start(subject, Who.C, "listener");
        long deadline = System.nanoTime() + brief / 2 * 1_000_000;
        try {
            for (int step = 0; step < STEPS; step++) {
                step(trial.pick(Who.values()));
            }
        } catch (Trial.Disagreement disagreement) {
            if (System.nanoTime() < deadline) {
                throw disagreement;
            }
        }
        if (System.nanoTime() >= deadline) {
            return false;
        }
        Trial.pause(brief + 50);
        Call readAll = subject.call(Operation.GET_ALL, subject.keys()).with(UNTOUCHED);
        trial.askUntilAgreed(Who.A, "after " + brief + " ms: " + readAll, readAll);
        trial.askUntilAgreed(Who.B, subject.name() + " size", actor -> subject.open(actor).size());
        trial.ask(Who.B, subject.name() + " scan", actor -> subject.scan(actor, new ScanQuery<>()));
        Listener.compare(List.of(listener));
        return true;
    }

    private void step(Who who) {
        if (transactional && trial.oneIn(4)) {
            var transaction = new Transaction(trial, who, trial.pick(TransactionConcurrency.values()),
                trial.pick(TransactionIsolation.values()), 0);
            for (int count = 1 + trial.random.nextInt(4); count > 0; count--) {
                Call call = call(true);
                if (transaction.admits(call)) {
                    call.by(who);
                }
            }
            transaction.end(!trial.oneIn(4));
        } else {
            call(false).by(who);
        }
        if (trial.excludes(Rule.UNSWEPT_ENTRIES)) {
            subject.call(Operation.GET_ALL, subject.keys()).with(UNTOUCHED).by(who);
        }
    }

    private Call call(boolean inTransaction) {
        Call call = trial.oneIn(4) ? subject.call(Operation.PUT_ALL) : subject.randomCall(inTransaction);
        call = trial.oneIn(4) ? call : call.with(lifetimes());
        Operation operation = call.operation();
        Lifetimes applied = call.lifetimes() == null ? policy : call.lifetimes();
        boolean containsIsAccess =
            operation == Operation.CONTAINS_KEYS && transactional && policy.access() != Lifetimes.UNCHANGED;
        boolean createsNothing = operation == Operation.PUT_IF_ABSENT && !transactional && applied.create() == 0;
        if (containsIsAccess && trial.excludes(Rule.ACCESS_EXPIRY)
            || createsNothing && trial.excludes(Rule.ZERO_DURATIONS)) {
            return call(inTransaction);
        }
        boolean ifAbsent = operation == Operation.PUT_IF_ABSENT || operation == Operation.GET_AND_PUT_IF_ABSENT;
        boolean differs = (inTransaction || transactional && ifAbsent) && trial.excludes(Rule.ACCESS_EXPIRY)
            || operation == Operation.GET_ALL && applied.access() == 0 && trial.excludes(Rule.ZERO_DURATIONS);
        if (differs && applied.access() != Lifetimes.UNCHANGED) {
            return call.with(new Lifetimes(applied.create(), applied.update(), Lifetimes.UNCHANGED));
        }
        return call;
    }

    private Lifetimes lifetimes() {
        List<Long> choices =
            List.of(Lifetimes.UNCHANGED, Lifetimes.UNCHANGED, Lifetimes.ETERNAL, Lifetimes.HOUR, 0L, brief, brief);
        return new Lifetimes(trial.pick(choices), trial.pick(choices), trial.pick(choices));
    }
}
