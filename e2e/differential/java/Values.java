import java.math.BigDecimal;
import java.math.BigInteger;
import java.sql.Time;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.Date;
import java.util.LinkedHashMap;
import java.util.List;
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
        return distinct(count, () -> trial.oneIn(4) ? compound() : hashedKey());
    }

    /** Only of the types whose hash clients compute, to find a key's node. */
    List<Value> hashedKeys(int count) {
        return distinct(count, this::hashedKey);
    }

    /** For a set. */
    List<Value> elements(int count) {
        return distinct(count, this::element);
    }

    List<Value> values(int count) {
        if (!trial.excludes(Rule.JAVA_EQUALS)) {
            return distinct(count, () -> classless && trial.oneIn(4) ? built(2) : plain());
        }
        return distinct(count, classless && trial.oneIn(3) ? () -> built(2) : this::plain);
    }

    /** Draws plain objects, and the {@link Value}s of those that have no class. */
    private List<Value> distinct(int count, Supplier<Object> draw) {
        var drawn = new ArrayList<>();
        while (drawn.size() < count) {
            Object next = draw.get();
            if (drawn.stream().noneMatch(other -> areAlike(next, other))) {
                drawn.add(next);
            }
        }
        return drawn.stream().map(this::value).toList();
    }

    private boolean areAlike(Object one, Object other) {
        if (one instanceof Value || other instanceof Value) {
            return one.toString().equals(other.toString());
        }
        return Text.of(one).equals(Text.of(other))
            || trial.excludes(Rule.JAVA_EQUALS) && (Objects.deepEquals(one, other) || Objects.deepEquals(other, one));
    }

    private Object hashedKey() {
        return switch (random.nextInt(8)) {
            case 0, 1 -> trial.pick(Samples.scalars());
            case 2 -> new OrderKey(random.nextInt(3), random.nextInt(OrderKey.CUSTOMERS));
            case 3 -> new Samples.Person(scalar().toString(), new Samples.Address("London"));
            case 4 -> classless ? built(2) : trial.pick(Samples.Color.values());
            default -> scalar();
        };
    }

    private Object element() {
        Object drawn = trial.oneIn(4) ? compound() : hashedKey();
        boolean differs = drawn instanceof Enum<?> && trial.excludes(Rule.KEY_FORMS)
            || drawn.getClass().isArray() && trial.excludes(Rule.JAVA_EQUALS);
        return differs ? element() : drawn;
    }

    private Object plain() {
        return switch (random.nextInt(6)) {
            case 0 -> trial.pick(Samples.scalars());
            case 1, 2 -> scalar();
            default -> compound();
        };
    }

    Object compound() {
        Object sample = trial.pick(Samples.compounds());
        return sample instanceof Enum<?>[] && trial.excludes(Rule.ENUM_ARRAYS) ? compound() : sample;
    }

    /** The client sends a value that is already in binary form in a wrapper. */
    private Value value(Object plain) {
        if (plain instanceof Value built) {
            return built;
        } else if (classless && trial.oneIn(3)) {
            return new Value("toBinary(" + Text.of(plain) + ")", binary -> binary.toBinary(plain));
        }
        return Value.of(plain);
    }

    /** Half are the number 1 in one type or another, which must not be taken for each other. */
    Object scalar() {
        long bits = random.nextBoolean() ? 1 : random.nextLong() >> random.nextInt(Long.SIZE);
        long millis = bits % (1L << 44);
        // Java takes a date, a time and a timestamp of the same instant for equal.
        int apart = trial.excludes(Rule.JAVA_EQUALS) ? 1 : 0;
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
            case 11 -> new Time(millis + apart);
            case 12 -> new Timestamp(millis - apart);
            default -> new BigDecimal(BigInteger.valueOf(bits).pow(1 + random.nextInt(3)), random.nextInt(7) - 3);
        };
    }

    /** A field is named after its type, so that the objects of a trial never clash. Long ones need wider offsets. */
    private Value built(int depth) {
        String type = trial.name("Built" + depth);
        var fields = new LinkedHashMap<String, Value>();
        int least = depth == 1 && trial.excludes(Rule.KEY_FORMS) ? 1 : 0;
        for (int count = least + random.nextInt(4); count > 0; count--) {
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
