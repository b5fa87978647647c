import java.util.function.Function;
import org.apache.ignite.IgniteBinary;

/** A key or a value. Each client makes its own copy, since a binary object belongs to the client that built it. */
record Value(String text, Function<IgniteBinary, Object> make) {
    static Value of(Object plain) {
        return new Value(Text.of(plain), binary -> plain);
    }

    Object of(Actor actor) {
        return make.apply(actor.client().binary());
    }

    @Override public String toString() {
        return text;
    }
}
