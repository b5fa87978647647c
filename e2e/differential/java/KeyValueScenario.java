import java.util.List;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.cache.CachePeekMode;
import org.apache.ignite.cache.affinity.rendezvous.RendezvousAffinityFunction;
import org.apache.ignite.cache.query.ScanQuery;

/** Every key-value operation, sizes and scans, with keys and values of every type. */
final class KeyValueScenario {
    private static final int ROUNDS = 6;
    private static final int STEPS_IN_A_ROUND = 50;

    private KeyValueScenario() {}

    static void run(Trial trial) {
        for (CacheAtomicityMode atomicity : CacheAtomicityMode.values()) {
            Subject named = Subject.plain(trial, atomicity.name(), 1);
            var config = named.randomConfig(atomicity);
            named.create(config);
            for (int round = 0; round < ROUNDS; round++) {
                boolean byPartition = trial.random.nextBoolean()
                    && (config.getCacheMode() == CacheMode.PARTITIONED || !trial.excludes(Rule.REPLICATED_PARTITIONS));
                Subject subject =
                    Subject.varied(trial, atomicity.name(), byPartition && trial.excludes(Rule.UNHASHED_KEYS));
                for (int step = 0; step < STEPS_IN_A_ROUND; step++) {
                    step(subject, trial.pick(Who.values()), byPartition);
                }
                subject.compareContents(Who.C);
                subject.call(Operation.CLEAR).by(Who.A);
            }
        }
    }

    private static void step(Subject subject, Who who, boolean byPartition) {
        switch (subject.trial().random.nextInt(20)) {
            case 0 -> size(subject, who);
            case 1 -> scan(subject, who);
            case 2, 3 -> {
                if (byPartition) {
                    scanPartition(subject, who);
                }
            }
            default -> subject.randomCall().by(who);
        }
    }

    /** The other modes count backups, of which Ignite's one node has none. */
    private static void size(Subject subject, Who who) {
        List<CachePeekMode> modes =
            subject.trial().pick(List.of(List.of(), List.of(CachePeekMode.PRIMARY), List.of(CachePeekMode.NEAR)));
        subject.trial().ask(who, subject.name() + " size " + modes,
            actor -> subject.open(actor).size(modes.toArray(CachePeekMode[]::new)));
    }

    private static void scan(Subject subject, Who who) {
        Trial trial = subject.trial();
        int page = 1 + trial.random.nextInt(4);
        if (trial.oneIn(3)) {
            trial.ask(who, subject.name() + " abandon a scan", actor -> {
                try (var cursor = subject.open(actor).query(new ScanQuery<>().setPageSize(page))) {
                    return cursor.iterator().hasNext();
                }
            });
        } else {
            trial.ask(who, subject.name() + " scan in pages of " + page,
                actor -> subject.scan(actor, new ScanQuery<>().setPageSize(page)));
        }
    }

    /** Shows that both servers put a key in the same partition. */
    private static void scanPartition(Subject subject, Who who) {
        Trial trial = subject.trial();
        Value key = trial.pick(trial.oneIn(4) ? Values.numbers(Values.OrderKey.CUSTOMERS) : subject.keys());
        trial.ask(who, subject.name() + " scan the partition of " + key, actor -> {
            int partition = new RendezvousAffinityFunction().partition(actor.client().binary().toBinary(key.of(actor)));
            return subject.scan(actor, new ScanQuery<>(partition));
        });
    }
}
