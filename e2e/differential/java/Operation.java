import java.util.LinkedHashMap;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import org.apache.ignite.client.ClientCache;

/** The key-value operations. */
enum Operation {
    GET(Kind.READ, Keys.ONE, 0),
    GET_ALL(Kind.READ, Keys.SEVERAL, 0),
    CONTAINS_KEY(Kind.CONTAINS, Keys.ONE, 0),
    CONTAINS_KEYS(Kind.CONTAINS, Keys.SEVERAL, 0),
    PUT(Kind.WRITE, Keys.ONE, 1),
    PUT_ALL(Kind.WRITE, Keys.SEVERAL, 1),
    GET_AND_PUT(Kind.WRITE, Keys.ONE, 1),
    REMOVE(Kind.WRITE, Keys.ONE, 0),
    REMOVE_KEYS(Kind.WRITE, Keys.SEVERAL, 0),
    GET_AND_REMOVE(Kind.WRITE, Keys.ONE, 0),
    PUT_IF_ABSENT(Kind.CONDITIONAL, Keys.ONE, 1),
    GET_AND_PUT_IF_ABSENT(Kind.CONDITIONAL, Keys.ONE, 1),
    REPLACE(Kind.CONDITIONAL, Keys.ONE, 1),
    GET_AND_REPLACE(Kind.CONDITIONAL, Keys.ONE, 1),
    REPLACE_IF_EQUALS(Kind.CONDITIONAL, Keys.ONE, 2),
    REMOVE_IF_EQUALS(Kind.CONDITIONAL, Keys.ONE, 1),
    CLEAR_KEY(Kind.UNTRANSACTED, Keys.ONE, 0),
    CLEAR_KEYS(Kind.UNTRANSACTED, Keys.SEVERAL, 0),
    CLEAR(Kind.UNTRANSACTED, Keys.NONE, 0),
    REMOVE_ALL(Kind.UNTRANSACTED, Keys.NONE, 0);

    /** The client refuses the {@code UNTRANSACTED} ones inside a transaction. */
    enum Kind { READ, CONTAINS, WRITE, CONDITIONAL, UNTRANSACTED }

    enum Keys { NONE, ONE, SEVERAL }

    final Kind kind;
    final Keys keys;
    final int valuesPerKey;

    Operation(Kind kind, Keys keys, int valuesPerKey) {
        this.kind = kind;
        this.keys = keys;
        this.valuesPerKey = valuesPerKey;
    }

    /** Favours puts over what empties a cache, so that most keys have a value most of the time. */
    static Operation random(Trial trial) {
        Operation drawn = trial.pick(values());
        if (drawn.keys == Keys.NONE && !trial.oneIn(4)) {
            return trial.pick(List.of(PUT, PUT_ALL));
        }
        return drawn;
    }

    Object apply(ClientCache<Object, Object> cache, List<Object> keys, List<Object> values) {
        Object key = keys.isEmpty() ? null : keys.get(0);
        Object value = values.isEmpty() ? null : values.get(0);
        var set = new LinkedHashSet<>(keys);
        return switch (this) {
            case GET -> cache.get(key);
            case GET_ALL -> cache.getAll(set);
            case CONTAINS_KEY -> cache.containsKey(key);
            case CONTAINS_KEYS -> cache.containsKeys(set);
            case PUT -> done(() -> cache.put(key, value));
            case PUT_ALL -> done(() -> cache.putAll(zip(keys, values)));
            case GET_AND_PUT -> cache.getAndPut(key, value);
            case REMOVE -> cache.remove(key);
            case REMOVE_KEYS -> done(() -> cache.removeAll(set));
            case GET_AND_REMOVE -> cache.getAndRemove(key);
            case PUT_IF_ABSENT -> cache.putIfAbsent(key, value);
            case GET_AND_PUT_IF_ABSENT -> cache.getAndPutIfAbsent(key, value);
            case REPLACE -> cache.replace(key, value);
            case GET_AND_REPLACE -> cache.getAndReplace(key, value);
            case REPLACE_IF_EQUALS -> cache.replace(key, value, values.get(1));
            case REMOVE_IF_EQUALS -> cache.remove(key, value);
            case CLEAR_KEY -> done(() -> cache.clear(key));
            case CLEAR_KEYS -> done(() -> cache.clearAll(set));
            case CLEAR -> done(cache::clear);
            case REMOVE_ALL -> done(cache::removeAll);
        };
    }

    private static Object done(Runnable call) {
        call.run();
        return Text.DONE;
    }

    private static Map<Object, Object> zip(List<Object> keys, List<Object> values) {
        var entries = new LinkedHashMap<>();
        for (int i = 0; i < keys.size(); i++) {
            entries.put(keys.get(i), values.get(i));
        }
        return entries;
    }
}
