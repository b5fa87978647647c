import java.util.HashSet;
import java.util.List;
import java.util.Set;
import java.util.function.Function;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.client.ClientAtomicConfiguration;
import org.apache.ignite.client.ClientAtomicLong;

/** Atomic longs that three clients create, change and remove under each other's hands. */
final class AtomicLongsScenario {
    private static final int STEPS = 150;
    private static final List<Long> NUMBERS = List.of(0L, 0L, 1L, 1L, -1L, 2L, Long.MAX_VALUE, Long.MIN_VALUE);

    private final Trial trial;

    /** Which client has a handle on which atomic long. */
    private final Set<String> opened = new HashSet<>();

    private AtomicLongsScenario(Trial trial) {
        this.trial = trial;
    }

    static void run(Trial trial) {
        var scenario = new AtomicLongsScenario(trial);
        for (int step = 0; step < STEPS; step++) {
            scenario.step(trial.pick(Who.values()), trial.name(trial.pick(List.of("count", "größe"))), trial.oneIn(3));
        }
    }

    /** The same name in another group is another atomic long. */
    private void step(Who who, String name, boolean grouped) {
        String handle = grouped ? name + " in a group" : name;
        long first = trial.pick(NUMBERS);
        long second = trial.pick(NUMBERS);
        if (!opened.contains(who + handle) || trial.oneIn(6)) {
            boolean create = !trial.oneIn(4);
            var config =
                new ClientAtomicConfiguration().setGroupName("longs").setCacheMode(CacheMode.PARTITIONED).setBackups(2);
            Answer found = trial.ask(who, (create ? "create " : "open ") + handle + " at " + first, actor -> {
                ClientAtomicLong number = actor.client().atomicLong(name, grouped ? config : null, first, create);
                actor.keep(handle, number);
                return number != null;
            });
            if (found.is(true)) {
                opened.add(who + handle);
            } else {
                opened.remove(who + handle);
            }
            return;
        }
        record Use(String text, Function<ClientAtomicLong, Object> call) {}
        Use use = trial.pick(List.of(
            new Use("get", ClientAtomicLong::get),
            new Use("incrementAndGet", ClientAtomicLong::incrementAndGet),
            new Use("getAndDecrement", ClientAtomicLong::getAndDecrement),
            new Use("addAndGet " + first, number -> number.addAndGet(first)),
            new Use("getAndAdd " + first, number -> number.getAndAdd(first)),
            new Use("getAndSet " + first, number -> number.getAndSet(first)),
            new Use("compareAndSet " + first + " " + second, number -> number.compareAndSet(first, second)),
            new Use("compareAndSet " + second + " " + first, number -> number.compareAndSet(second, first)),
            new Use("removed", ClientAtomicLong::removed)));
        if (trial.oneIn(20)) {
            trial.tell(who, handle + " close", actor -> actor.<ClientAtomicLong>kept(handle).close());
        } else {
            trial.ask(who, handle + " " + use.text, actor -> use.call.apply(actor.kept(handle)));
        }
    }
}
