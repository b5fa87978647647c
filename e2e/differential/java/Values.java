import java.math.BigDecimal;
import java.math.BigInteger;
import java.sql.Time;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.Date;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Random;
import java.util.UUID;
import java.util.function.Supplier;
import java.util.stream.IntStream;
import org.apache.ignite.binary.BinaryObjectBuilder;
import org.apache.ignite.cache.affinity.AffinityKeyMapped;

/** Draws keys and values: the client tests' samples of every type, random scalars, and objects that have no class. */
final class Values {
    static final class OrderKey {
        /** Customers are numbered below this, and each one's orders are in the partition of that number. */
        static final int CUSTOMERS = 3;

        final long order;
        @AffinityKeyMapped final int customer;

        OrderKey(long order, int customer) {
            this.order = order;
            this.customer = customer;
        }
    }

    private final Trial trial;
    private final Random random;
    private final boolean classless;

    /** Objects that are {@code classless} can only be read in binary form. */
    Values(Trial trial, boolean classless) {
        this.trial = trial;
        this.random = trial.random;
        this.classless = classless;
    }

    static List<Value> numbers(int count) {
        return IntStream.range(0, count).mapToObj(Value::of).toList();
    }

    List<Value> keys(int count) {
        return distinct(count, this::key);
    }

    List<Value> values(int count) {
        if (!trial.excludes(Rule.JAVA_EQUALS)) {
            return distinct(count, () -> classless && trial.oneIn(4) ? built(2) : value(plain()));
        }
        if (classless && trial.oneIn(3)) {
            return distinct(count, () -> built(2));
        }
        var drawn = new ArrayList<>();
        while (drawn.size() < count) {
            Object next = plain();
            if (drawn.stream().noneMatch(other -> Objects.deepEquals(next, other) || Objects.deepEquals(other, next))) {
                drawn.add(next);
            }
        }
        return drawn.stream().map(this::value).toList();
    }

    private static List<Value> distinct(int count, Supplier<Value> draw) {
        var drawn = new LinkedHashMap<String, Value>();
        while (drawn.size() < count) {
            Value value = draw.get();
            drawn.put(value.text(), value);
        }
        return List.copyOf(drawn.values());
    }

    private Value key() {
        return switch (random.nextInt(8)) {
            case 0, 1 -> Value.of(trial.pick(Samples.scalars()));
            case 2 -> Value.of(new OrderKey(random.nextInt(3), random.nextInt(OrderKey.CUSTOMERS)));
            case 3 -> Value.of(trial.pick(Samples.compounds().stream().filter(this::isKey).toList()));
            case 4 -> classless ? built(2) : Value.of(trial.pick(Samples.Color.values()));
            default -> Value.of(scalar());
        };
    }

    private boolean isKey(Object sample) {
        return !(trial.excludes(Rule.CONTAINER_KEYS) && isContainer(sample));
    }

    static boolean isContainer(Object value) {
        return value.getClass().isArray() || value instanceof Iterable<?> || value instanceof Map<?, ?>;
    }

    private Object plain() {
        return switch (random.nextInt(6)) {
            case 0 -> trial.pick(Samples.scalars());
            case 1, 2 -> scalar();
            default -> trial.pick(Samples.compounds());
        };
    }

    /** The client sends a value that is already in binary form in a wrapper. */
    private Value value(Object plain) {
        if (classless && trial.oneIn(3)) {
            return new Value("toBinary(" + Text.of(plain) + ")", binary -> binary.toBinary(plain));
        }
        return Value.of(plain);
    }

    /** Half are the number 1 in one type or another, which must not be taken for each other. */
    Object scalar() {
        long bits = random.nextBoolean() ? 1 : random.nextLong() >> random.nextInt(Long.SIZE);
        long millis = bits % (1L << 44);
        return switch (random.nextInt(14)) {
            case 0 -> (Object) (byte) bits;
            case 1 -> (short) bits;
            case 2 -> (int) bits;
            case 3 -> bits;
            case 4 -> (float) bits;
            case 5 -> (double) bits;
            case 6 -> (char) (bits & 0x7fff);
            case 7 -> bits % 2 != 0;
            case 8 -> Long.toString(bits, Character.MAX_RADIX) + trial.pick(List.of("", "é", "鍵", "🔑"));
            case 9 -> new UUID(bits, ~bits);
            case 10 -> new Date(millis);
            case 11 -> new Time(millis);
            case 12 -> new Timestamp(millis);
            default -> new BigDecimal(BigInteger.valueOf(bits).pow(1 + random.nextInt(3)), random.nextInt(7) - 3);
        };
    }

    /** A field is named after its type, so that the objects of a trial never clash. Long ones need wider offsets. */
    private Value built(int depth) {
        String type = trial.name("Built" + depth);
        var fields = new LinkedHashMap<String, Value>();
        for (int count = random.nextInt(4); count > 0; count--) {
            Object scalar = scalar();
            switch (random.nextInt(6)) {
                case 0 -> fields.put("inner", depth > 1 ? built(depth - 1) : Value.of(scalar.toString()));
                case 1 -> {
                    int length = trial.pick(List.of(230, 300, 70_000));
                    fields.put("padding", new Value(length + " bytes", binary -> new byte[length]));
                }
                default -> fields.put("a" + scalar.getClass().getSimpleName(), Value.of(scalar));
            }
        }
        return new Value(type + fields, binary -> {
            BinaryObjectBuilder builder = binary.builder(type);
            fields.forEach((name, value) -> builder.setField(name, value.make().apply(binary)));
            return builder.build();
        });
    }
}
