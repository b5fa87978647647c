import java.util.HashSet;
import java.util.List;
import java.util.Set;
import java.util.function.BiFunction;
import java.util.stream.Stream;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.client.ClientCollectionConfiguration;
import org.apache.ignite.client.ClientIgniteSet;

/** Two sets with items of every key type, which three clients create, change and remove under each other's hands. */
final class SetsScenario {
    private static final int STEPS = 150;

    private record Use(String text, BiFunction<ClientIgniteSet<Object>, List<Object>, Object> call) {}

    private static final List<Use> USES = List.of(
        new Use("add the first of", (set, items) -> set.add(items.get(0))),
        new Use("add", ClientIgniteSet::addAll),
        new Use("add", ClientIgniteSet::addAll),
        new Use("remove the first of", (set, items) -> set.remove(items.get(0))),
        new Use("remove", ClientIgniteSet::removeAll),
        new Use("retain", ClientIgniteSet::retainAll),
        new Use("contains the first of", (set, items) -> set.contains(items.get(0))),
        new Use("contains", ClientIgniteSet::containsAll));

    private final Trial trial;
    private final List<Value> items;

    /** Which client has a handle on which set. */
    private final Set<String> opened = new HashSet<>();

    private SetsScenario(Trial trial) {
        this.trial = trial;
        items = new Values(trial, false).elements(6);
    }

    static void run(Trial trial) {
        var scenario = new SetsScenario(trial);
        var configs = List.of(scenario.config(), scenario.config());
        for (int step = 0; step < STEPS; step++) {
            int index = trial.random.nextInt(configs.size());
            scenario.step(trial.pick(Who.values()), trial.name("set" + index), configs.get(index));
        }
        for (int index = 0; index < configs.size(); index++) {
            String name = trial.name("set" + index);
            scenario.open(Who.C, name, configs.get(index));
            scenario.close(Who.C, name);
        }
    }

    private ClientCollectionConfiguration config() {
        var config = new ClientCollectionConfiguration()
            .setColocated(trial.random.nextBoolean())
            .setAtomicityMode(trial.pick(CacheAtomicityMode.values()))
            .setCacheMode(trial.oneIn(4) ? CacheMode.REPLICATED : CacheMode.PARTITIONED)
            .setBackups(trial.random.nextInt(2));
        String group = "sets " + config.getAtomicityMode() + " " + config.getCacheMode() + " " + config.getBackups();
        return trial.excludes(Rule.STRUCTURE_GROUPS) ? config.setGroupName(group) : config;
    }

    private void step(Who who, String name, ClientCollectionConfiguration config) {
        int draw = trial.random.nextInt(40);
        int page = 1 + trial.random.nextInt(4);
        if (!opened.contains(who + name) || draw < 6) {
            open(who, name, trial.oneIn(4) ? null : config);
        } else if (draw < 7) {
            close(who, name);
        } else if (draw < 8) {
            trial.tell(who, name + " clear", actor -> set(actor, name).clear());
        } else if (draw < 10) {
            trial.ask(who, name + " removed", actor -> set(actor, name).removed());
        } else if (draw < 13) {
            trial.ask(who, name + " size", actor -> set(actor, name).size());
        } else if (draw < 17) {
            trial.ask(who, name + " items in pages of " + page,
                actor -> Text.unordered(Stream.of(set(actor, name).pageSize(page).toArray())));
        } else if (draw < 18 && who != Who.A) {
            // The client sends the close over any of its connections, and A has several.
            trial.ask(who, name + " abandon an iterator", actor -> {
                var iterator = set(actor, name).pageSize(page).iterator();
                boolean any = iterator.hasNext();
                iterator.close();
                return any;
            });
        } else {
            Use use = trial.pick(USES);
            List<Value> some = Stream.generate(() -> trial.pick(items)).limit(1 + trial.random.nextInt(4)).toList();
            trial.ask(who, name + " " + use.text + " " + some,
                actor -> use.call.apply(set(actor, name), some.stream().map(item -> item.of(actor)).toList()));
        }
    }

    /** Without a configuration, a set that does not exist is not created. */
    private void open(Who who, String name, ClientCollectionConfiguration config) {
        Answer answer = trial.ask(who, "open " + name + " " + config, actor -> {
            ClientIgniteSet<Object> set = actor.client().set(name, config);
            actor.keep(name, set);
            return set == null ? null : set.colocated();
        });
        if (answer.is(null)) {
            opened.remove(who + name);
        } else if (!answer.failed()) {
            opened.add(who + name);
        }
    }

    private void close(Who who, String name) {
        trial.tell(who, name + " close", actor -> set(actor, name).close());
    }

    private static ClientIgniteSet<Object> set(Actor actor, String name) {
        return actor.kept(name);
    }
}
