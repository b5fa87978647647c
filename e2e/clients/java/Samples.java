import java.io.Externalizable;
import java.io.IOException;
import java.io.ObjectInput;
import java.io.ObjectOutput;
import java.lang.reflect.InvocationHandler;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.sql.Time;
import java.sql.Timestamp;
import java.time.LocalDate;
import java.util.ArrayList;
import java.util.Date;
import java.util.HashMap;
import java.util.HashSet;
import java.util.LinkedHashMap;
import java.util.LinkedHashSet;
import java.util.LinkedList;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.TreeMap;
import java.util.TreeSet;
import java.util.UUID;
import java.util.function.Supplier;
import org.apache.ignite.binary.BinaryReader;
import org.apache.ignite.binary.BinaryWriter;
import org.apache.ignite.binary.Binarylizable;
import org.apache.ignite.cache.affinity.AffinityKeyMapped;
import org.apache.ignite.lang.IgniteBiTuple;
import org.apache.ignite.lang.IgniteUuid;

/** Values of every type that the Java client can write. */
final class Samples {
    private static final UUID ID = UUID.fromString("f81d4fae-7dec-11d0-a765-00a0c91e6bf6");
    private static final Timestamp INSTANT = Timestamp.valueOf("2024-02-29 12:34:56.123456789");

    private Samples() {}

    /** The values whose {@code hashCode} the client routes by. No two are equal. */
    static List<Object> scalars() {
        return List.of(
            (byte) -7, (short) -300, 70_000, Integer.MIN_VALUE, -(1L << 40), 1.5f, Float.NaN, -Math.PI, '\uffee', true, false,
            "", "plain", "größe 🔑", ID, new Date(-1_700_000_000_123L), INSTANT, new Time(45_000_000),
            BigDecimal.ZERO, new BigDecimal("1.0"), new BigDecimal("1.00"), new BigDecimal("-128"), new BigDecimal("4E+9"),
            new BigDecimal("4294967296"), new BigDecimal("-123456789012345678901234567890.123456789"));
    }

    static List<Object> compounds() {
        var ada = new Person("Ada", new Address("London"));
        return List.of(
            new byte[] {1, -2}, new short[] {1, -2}, new int[] {1, -2}, new long[] {1, -2}, new float[] {0.5f},
            new double[] {0.1}, new char[] {'a'}, new boolean[] {true, false}, new String[] {"a", null},
            new UUID[] {ID, null}, new Date[] {new Date(1), null}, new BigDecimal[] {BigDecimal.TEN, null},
            new Timestamp[] {INSTANT, null}, new Time[] {new Time(1000), null}, new Object[] {1, "a", null, ada},
            new Person[] {ada, new Person("Alan", null)}, Color.GREEN, new Color[] {Color.RED, null},
            new ArrayList<>(List.of(1, ada)), new LinkedList<>(List.of("a")), new HashSet<>(List.of(1, 2)),
            new LinkedHashSet<>(List.of(3, 4)), new HashMap<>(Map.of("ada", ada)),
            new LinkedHashMap<>(Map.of(1, new ArrayList<>(List.of(ada)))), new TreeMap<>(Map.of(2, "b")),
            ada, new Empty(), new Raw("field", 42), new External("opaque"), LocalDate.of(2024, 2, 29), Person.class);
    }

    /** Classes that the client writes in a way of their own. */
    static List<Object> oddities() {
        var ada = new Person("Ada", new Address("London"));
        return List.of(
            new Derived("base", 7), new TreeSet<>(List.of(5)), List.of(6), BigInteger.TEN, new IgniteUuid(ID, 1),
            new IgniteBiTuple<>(1, ada));
    }

    enum Color { RED, GREEN }

    static final class Address {
        final String city;

        Address(String city) {
            this.city = city;
        }

        @Override public boolean equals(Object other) {
            return other instanceof Address address && city.equals(address.city);
        }

        @Override public int hashCode() {
            return city.hashCode();
        }
    }

    static final class Person {
        final String name;
        final Address home;
        Person friend;

        Person(String name, Address home) {
            this.name = name;
            this.home = home;
        }

        @Override public boolean equals(Object other) {
            return other instanceof Person person && name.equals(person.name) && Objects.equals(home, person.home);
        }

        @Override public int hashCode() {
            return name.hashCode();
        }
    }

    static final class Pair {
        @AffinityKeyMapped final Object first;
        final Object second;

        Pair(Object first, Object second) {
            this.first = first;
            this.second = second;
        }

        @Override public boolean equals(Object other) {
            return other instanceof Pair pair && Objects.equals(first, pair.first) && second.equals(pair.second);
        }

        @Override public int hashCode() {
            return Objects.hash(first, second);
        }
    }

    static class Base {
        String id;
    }

    static final class Derived extends Base {
        @AffinityKeyMapped final int id;

        Derived(String baseId, int id) {
            super.id = baseId;
            this.id = id;
        }

        @Override public boolean equals(Object other) {
            return other instanceof Derived derived && id == derived.id && super.id.equals(((Base) derived).id);
        }

        @Override public int hashCode() {
            return id;
        }
    }

    static final class Answering implements InvocationHandler {
        private String answer;

        static Supplier<?> proxy(String answer) {
            var handler = new Answering();
            handler.answer = answer;
            Class<?>[] interfaces = {Supplier.class};
            return (Supplier<?>) Proxy.newProxyInstance(Samples.class.getClassLoader(), interfaces, handler);
        }

        @Override public Object invoke(Object proxy, Method method, Object[] arguments) {
            return answer;
        }
    }

    static final class Empty {
        @Override public boolean equals(Object other) {
            return other instanceof Empty;
        }

        @Override public int hashCode() {
            return 0;
        }
    }

    /** Has a named field and raw data. */
    static final class Raw implements Binarylizable {
        private String named;
        private int unnamed;

        Raw(String named, int unnamed) {
            this.named = named;
            this.unnamed = unnamed;
        }

        @Override public void writeBinary(BinaryWriter writer) {
            writer.writeString("named", named);
            writer.rawWriter().writeInt(unnamed);
        }

        @Override public void readBinary(BinaryReader reader) {
            named = reader.readString("named");
            unnamed = reader.rawReader().readInt();
        }

        @Override public boolean equals(Object other) {
            return other instanceof Raw raw && named.equals(raw.named) && unnamed == raw.unnamed;
        }

        @Override public int hashCode() {
            return unnamed;
        }
    }

    /** Travels as bytes that only Java can read. */
    public static final class External implements Externalizable {
        private static final long serialVersionUID = 1;
        private String text;

        public External() {}

        External(String text) {
            this.text = text;
        }

        @Override public void writeExternal(ObjectOutput out) throws IOException {
            out.writeUTF(text);
        }

        @Override public void readExternal(ObjectInput in) throws IOException {
            text = in.readUTF();
        }

        @Override public boolean equals(Object other) {
            return other instanceof External external && text.equals(external.text);
        }

        @Override public int hashCode() {
            return text.hashCode();
        }
    }
}
