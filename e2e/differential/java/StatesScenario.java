import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cluster.ClusterState;

/** What an active, a read-only and an inactive cluster allow. */
final class StatesScenario {
    private static final int CHANGES = 4;
    private static final int STEPS_IN_A_STATE = 20;

    private StatesScenario() {}

    static void run(Trial trial) {
        Subject subject = Subject.plain(trial, "states", 3);
        subject.create(subject.randomConfig(trial.pick(CacheAtomicityMode.values())));
        subject.call(Operation.PUT_ALL).by(Who.A);
        for (int change = 0; change < CHANGES; change++) {
            ClusterState state = trial.pick(ClusterState.values());
            if (state == ClusterState.INACTIVE && trial.excludes(Rule.DEACTIVATION)) {
                enter(trial, ClusterState.ACTIVE);
                subject.call(Operation.CLEAR).by(Who.A);
            }
            enter(trial, state);
            for (int step = 0; step < STEPS_IN_A_STATE; step++) {
                step(trial, trial.pick(Who.values()), subject, state);
            }
        }
    }

    private static void enter(Trial trial, ClusterState state) {
        trial.prepare(trial.pick(Who.values()), "make the cluster " + state,
            actor -> actor.client().cluster().state(state));
    }

    private static void step(Trial trial, Who who, Subject subject, ClusterState state) {
        String other = trial.name("other");
        switch (trial.random.nextInt(16)) {
            case 0 -> trial.ask(who, "state", actor -> actor.client().cluster().state());
            case 1 -> trial.tell(who, "get or create " + other, actor -> actor.client().getOrCreateCache(other));
            case 2 -> trial.tell(who, "destroy " + other, actor -> actor.client().destroyCache(other));
            case 3 -> trial.ask(who, "cache names", actor -> Text.unordered(trial.ownCaches(actor.client()).stream()));
            case 4 -> trial.ask(who, "backups of " + subject.name(),
                actor -> subject.open(actor).getConfiguration().getBackups());
            case 5 -> trial.ask(who, subject.name() + " size", actor -> subject.open(actor).size());
            case 6 -> subject.compareContents(who);
            case 7, 8 -> {
                Call call = subject.randomCall(true);
                trial.ask(who, "in a transaction: " + call, actor -> {
                    try (var transaction = actor.client().transactions().txStart()) {
                        Object result = call.perform(actor);
                        transaction.commit();
                        return result;
                    }
                });
            }
            default -> {
                Call call = subject.randomCall();
                boolean differs = call.operation() == Operation.REMOVE_ALL && state == ClusterState.ACTIVE_READ_ONLY;
                if (!(differs && trial.excludes(Rule.EMPTY_REMOVE_ALL))) {
                    call.by(who);
                }
            }
        }
    }
}
