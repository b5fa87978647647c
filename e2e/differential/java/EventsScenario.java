import java.util.ArrayList;
import org.apache.ignite.cache.CacheAtomicityMode;

/** Listeners that come and go while three clients write keys and values of every type. */
final class EventsScenario {
    private static final int ROUNDS = 3;
    private static final int STEPS_IN_A_ROUND = 40;

    private EventsScenario() {}

    static void run(Trial trial) {
        Subject subject = Subject.varied(trial, "events", false);
        subject.create(subject.randomConfig(trial.pick(CacheAtomicityMode.values())));
        var listeners = new ArrayList<Listener>();
        for (int round = 0; round < ROUNDS; round++) {
            int joinsAt = trial.random.nextInt(STEPS_IN_A_ROUND);
            for (int step = 0; step < STEPS_IN_A_ROUND; step++) {
                if (step == joinsAt) {
                    listeners.add(Listener.start(subject, trial.pick(Who.values()), "listener" + round));
                }
                subject.randomCall().by(trial.pick(Who.values()));
            }
            Listener.compare(listeners);
            if (trial.oneIn(2)) {
                listeners.remove(trial.random.nextInt(listeners.size())).stop();
            }
        }
    }
}
