import java.util.List;
import java.util.function.BiConsumer;
import javax.cache.expiry.ExpiryPolicy;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheKeyConfiguration;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.cache.CacheRebalanceMode;
import org.apache.ignite.cache.CacheWriteSynchronizationMode;
import org.apache.ignite.cache.PartitionLossPolicy;
import org.apache.ignite.client.ClientCacheConfiguration;

/** Creates, describes, lists, uses and destroys a few caches, whether they exist or not. */
final class CachesScenario {
    private static final int STEPS = 40;

    /** A property of a cache's configuration, and values to try. */
    private record Property<T>(String name, BiConsumer<ClientCacheConfiguration, T> setter, List<T> choices) {
        String set(Trial trial, ClientCacheConfiguration config) {
            T choice = trial.pick(choices);
            setter.accept(config, choice);
            return " " + name + "=" + choice;
        }
    }

    private CachesScenario() {}

    static void run(Trial trial) {
        List<Subject> subjects =
            List.of("cache", "Cache", "größe 🔑").stream().map(name -> Subject.plain(trial, name, 2)).toList();
        for (int step = 0; step < STEPS; step++) {
            step(trial, trial.pick(Who.values()), trial.pick(subjects));
        }
    }

    private static void step(Trial trial, Who who, Subject subject) {
        String name = subject.name();
        switch (trial.random.nextInt(12)) {
            case 0 -> trial.tell(who, "create " + name, actor -> actor.client().createCache(name));
            case 1 -> trial.tell(who, "get or create " + name, actor -> actor.client().getOrCreateCache(name));
            case 2, 3, 4 -> configure(trial, who, name);
            case 5, 6, 7 -> trial.tell(who, "destroy " + name, actor -> actor.client().destroyCache(name));
            case 8 -> trial.ask(who, "cache names", actor -> Text.unordered(trial.ownCaches(actor.client()).stream()));
            case 9 -> subject.compareContents(who);
            default -> {
                Answer mode = trial.ask(who, "write mode of " + name,
                    actor -> subject.open(actor).getConfiguration().getWriteSynchronizationMode());
                if (!(mode.is(CacheWriteSynchronizationMode.FULL_ASYNC) && trial.excludes(Rule.FULL_ASYNC))) {
                    subject.randomCall().by(who);
                }
            }
        }
        trial.ask(trial.pick(Who.values()), "configuration of " + name,
            actor -> describe(subject.open(actor).getConfiguration()));
    }

    private static void configure(Trial trial, Who who, String name) {
        var config = new ClientCacheConfiguration().setName(name);
        var text = new StringBuilder(name);
        for (Property<?> property : properties(trial, name)) {
            if (trial.oneIn(3)) {
                text.append(property.set(trial, config));
            }
        }
        if (config.getCacheMode() == CacheMode.REPLICATED && trial.excludes(Rule.IDLE_SETTINGS)) {
            config.setQueryParallelism(1);
            text.append(", then parallelism=1");
        }
        if (trial.random.nextBoolean()) {
            trial.tell(who, "create " + text, actor -> actor.client().createCache(config));
        } else {
            trial.tell(who, "get or create " + text, actor -> actor.client().getOrCreateCache(config));
        }
    }

    @SuppressWarnings("deprecation") // The client still sends these properties.
    private static List<Property<?>> properties(Trial trial, String name) {
        List<Boolean> flags = List.of(false, true);
        List<Integer> counts = List.of(1, 2, 7);
        List<Long> times = List.of(0L, 1L, 20_000L);
        return List.of(
            new Property<>("atomicity", ClientCacheConfiguration::setAtomicityMode,
                List.of(CacheAtomicityMode.values())),
            new Property<>("mode", ClientCacheConfiguration::setCacheMode, List.of(CacheMode.values())),
            new Property<>("backups", ClientCacheConfiguration::setBackups, List.of(0, 1, 2, 5, 100)),
            new Property<>("eagerTtl", ClientCacheConfiguration::setEagerTtl, flags),
            new Property<>("group", ClientCacheConfiguration::setGroupName, List.of(name + " group")),
            new Property<>("lockTimeout", ClientCacheConfiguration::setDefaultLockTimeout, List.of(0L, 20_000L)),
            new Property<>("loss", ClientCacheConfiguration::setPartitionLossPolicy,
                List.of(PartitionLossPolicy.values())),
            new Property<>("readFromBackup", ClientCacheConfiguration::setReadFromBackup, flags),
            new Property<>("batchSize", ClientCacheConfiguration::setRebalanceBatchSize, counts),
            new Property<>("prefetch", ClientCacheConfiguration::setRebalanceBatchesPrefetchCount, List.of(1L, 9L)),
            new Property<>("delay", ClientCacheConfiguration::setRebalanceDelay, times),
            new Property<>("rebalance", ClientCacheConfiguration::setRebalanceMode,
                List.of(CacheRebalanceMode.values())),
            new Property<>("order", ClientCacheConfiguration::setRebalanceOrder, counts),
            new Property<>("throttle", ClientCacheConfiguration::setRebalanceThrottle, times),
            new Property<>("timeout", ClientCacheConfiguration::setRebalanceTimeout, times),
            new Property<>("sync", ClientCacheConfiguration::setWriteSynchronizationMode,
                List.of(CacheWriteSynchronizationMode.values())),
            new Property<>("copyOnRead", ClientCacheConfiguration::setCopyOnRead, flags),
            new Property<>("asyncOperations", ClientCacheConfiguration::setMaxConcurrentAsyncOperations, counts),
            new Property<>("statistics", ClientCacheConfiguration::setStatisticsEnabled, flags),
            new Property<>("iterators", ClientCacheConfiguration::setMaxQueryIteratorsCount, counts),
            new Property<>("onHeap", ClientCacheConfiguration::setOnheapCacheEnabled, flags),
            new Property<>("queryMetrics", ClientCacheConfiguration::setQueryDetailMetricsSize, counts),
            new Property<>("parallelism", ClientCacheConfiguration::setQueryParallelism, counts),
            new Property<>("escapeAll", ClientCacheConfiguration::setSqlEscapeAll, flags),
            new Property<>("inlineSize", ClientCacheConfiguration::setSqlIndexMaxInlineSize, counts),
            new Property<>("schema", ClientCacheConfiguration::setSqlSchema, List.of("PUBLIC", "shop")),
            new Property<String>("affinityField",
                (config, field) -> config.setKeyConfiguration(new CacheKeyConfiguration(trial.name(field), field)),
                List.of("maker", "owner")),
            new Property<>("expiry", ClientCacheConfiguration::setExpiryPolicy, List.of(
                new Lifetimes(Lifetimes.HOUR, Lifetimes.UNCHANGED, Lifetimes.ETERNAL),
                new Lifetimes(Lifetimes.UNCHANGED, 0, Lifetimes.HOUR))));
    }

    /** The class prints all of its plain properties. */
    private static Object describe(ClientCacheConfiguration config) {
        ExpiryPolicy expiry = config.getExpiryPolicy();
        String nested =
            Text.of(config.getKeyConfiguration()) + " " + Text.of(config.getQueryEntities()) + " " + Text.of(expiry);
        return new Text.Plain(config.setExpiryPolicy(null).toString().replaceAll("@\\p{XDigit}+", "") + " " + nested);
    }
}
