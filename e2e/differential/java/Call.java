import java.util.List;
import java.util.Locale;
import org.apache.ignite.client.ClientCache;

/** A key-value operation with its arguments. Without {@code lifetimes}, the cache's own policy applies. */
record Call(Subject subject, Operation operation, List<Value> keys, List<Value> values, Lifetimes lifetimes)
    implements Actor.Action {

    Call with(Lifetimes other) {
        return new Call(subject, operation, keys, values, other);
    }

    Answer by(Who who) {
        return subject.trial().ask(who, toString(), this);
    }

    @Override public Object perform(Actor actor) {
        ClientCache<Object, Object> cache = subject.open(actor);
        return operation.apply(lifetimes == null ? cache : cache.withExpirePolicy(lifetimes),
            keys.stream().map(key -> key.of(actor)).toList(), values.stream().map(value -> value.of(actor)).toList());
    }

    @Override public String toString() {
        return subject.name() + (subject.keepBinary() ? " as binary " : " ")
            + operation.name().toLowerCase(Locale.ROOT) + (keys.isEmpty() ? "" : " " + keys)
            + (values.isEmpty() ? "" : " " + values) + (lifetimes == null ? "" : " expiring " + lifetimes);
    }
}
