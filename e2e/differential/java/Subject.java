import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.stream.Stream;
import org.apache.ignite.cache.CacheAtomicityMode;
import org.apache.ignite.cache.CacheMode;
import org.apache.ignite.cache.CacheWriteSynchronizationMode;
import org.apache.ignite.cache.query.ScanQuery;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.ClientCacheConfiguration;

/** A cache under test, and the keys and values used on it. They are few, so that operations meet. */
record Subject(Trial trial, String name, boolean keepBinary, List<Value> keys, List<Value> values) {
    private static final int MOST_KEYS_IN_A_CALL = 4;

    /** One with small integers for keys and values, whose steps are easy to read. */
    static Subject plain(Trial trial, String name, int keys) {
        return new Subject(trial, trial.name(name), false, Values.numbers(keys), Values.numbers(3));
    }

    /** One with keys and values of any type, read as objects or in binary form. */
    static Subject varied(Trial trial, String name, boolean hashedKeysOnly) {
        boolean keepBinary = trial.random.nextBoolean();
        var values = new Values(trial, keepBinary);
        List<Value> keys = hashedKeysOnly ? values.hashedKeys(6) : values.keys(6);
        return new Subject(trial, trial.name(name), keepBinary, keys, values.values(3));
    }

    /** Partitioned with up to two backups, or replicated. */
    ClientCacheConfiguration randomConfig(CacheAtomicityMode atomicity) {
        return new ClientCacheConfiguration()
            .setName(name)
            .setAtomicityMode(atomicity)
            .setCacheMode(trial.oneIn(3) ? CacheMode.REPLICATED : CacheMode.PARTITIONED)
            .setBackups(trial.random.nextInt(3))
            .setWriteSynchronizationMode(CacheWriteSynchronizationMode.FULL_SYNC);
    }

    Subject create(ClientCacheConfiguration config) {
        String text = String.format("create %s %s %s, backups %d, expiry %s", name, config.getAtomicityMode(),
            config.getCacheMode(), config.getBackups(), config.getExpiryPolicy());
        trial.prepare(trial.pick(Who.values()), text, actor -> actor.client().createCache(config));
        return this;
    }

    ClientCache<Object, Object> open(Actor actor) {
        ClientCache<Object, Object> cache = actor.client().cache(name);
        return keepBinary ? cache.withKeepBinary() : cache;
    }

    Call randomCall() {
        return randomCall(false);
    }

    Call randomCall(boolean inTransaction) {
        Operation operation = Operation.random(trial);
        return inTransaction && operation.kind == Operation.Kind.UNTRANSACTED ? randomCall(true) : call(operation);
    }

    Call call(Operation operation) {
        var shuffled = new ArrayList<>(keys);
        Collections.shuffle(shuffled, trial.random);
        return call(operation, shuffled.subList(0, switch (operation.keys) {
            case NONE -> 0;
            case ONE -> 1;
            case SEVERAL -> 1 + trial.random.nextInt(Math.min(keys.size(), MOST_KEYS_IN_A_CALL));
        }));
    }

    Call call(Operation operation, List<Value> on) {
        var drawn = Stream.generate(() -> trial.pick(values)).limit((long) on.size() * operation.valuesPerKey).toList();
        return new Call(this, operation, on, drawn, null);
    }

    Object scan(Actor actor, ScanQuery<Object, Object> query) {
        return Text.unordered(
            open(actor).query(query).getAll().stream().map(row -> Map.entry(row.getKey(), row.getValue())));
    }

    void compareContents(Who who) {
        trial.ask(who, name + " scan", actor -> scan(actor, new ScanQuery<>()));
    }
}
