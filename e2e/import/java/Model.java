import java.io.Externalizable;
import java.io.IOException;
import java.io.ObjectInput;
import java.io.ObjectOutput;
import java.io.Serializable;
import java.lang.reflect.Field;
import java.lang.reflect.Modifier;
import java.math.BigDecimal;
import java.time.LocalDate;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.UUID;
import org.apache.ignite.binary.BinaryReader;
import org.apache.ignite.binary.BinaryWriter;
import org.apache.ignite.binary.Binarylizable;
import org.apache.ignite.cache.affinity.AffinityKeyMapped;

/** An application's classes. Each is used in one place only, so a reader fails unless it was found just there. */
final class Model {
    private Model() {}

    /** Equal if all declared fields are. */
    abstract static class Plain {
        private Object[] fields() {
            return Arrays.stream(getClass().getDeclaredFields()).filter(it -> !Modifier.isStatic(it.getModifiers()))
                .map(this::read).toArray();
        }

        private Object read(Field field) {
            try {
                return field.get(this);
            }
            catch (IllegalAccessException e) {
                throw new AssertionError(e);
            }
        }

        @Override
        public boolean equals(Object other) {
            return other instanceof Plain it && it.getClass() == getClass() && Arrays.deepEquals(fields(), it.fields());
        }

        @Override
        public int hashCode() {
            return Arrays.deepHashCode(fields());
        }

        @Override
        public String toString() {
            return getClass().getName() + Arrays.deepToString(fields());
        }
    }

    static final class OrderKey extends Plain {
        final int number;
        @AffinityKeyMapped final String customer;

        OrderKey(int number) {
            this.number = number;
            customer = "customer " + number % 7;
        }
    }

    enum Colour { RED, GREEN }
    enum Size { SMALL, LARGE }
    enum Shape { ROUND }
    enum Mood { CALM, CROSS }
    enum Flavour { SWEET, SOUR }
    static final class Address extends Plain { String street = "Größe Straße"; }
    static final class Line extends Plain { BigDecimal price = new BigDecimal("1.50"); }
    static final class Tag extends Plain { UUID id = new UUID(1, 2); }
    static final class Element extends Plain { long n = 1; }
    static final class Absent extends Plain {}
    static final class Named extends Plain {}
    static final class InRaw extends Plain { int n = 5; }
    static final class InTree extends Plain { int n = 6; }
    static final class Unused extends Plain { int n; }

    static final class InSerial extends Plain implements Serializable {
        private static final long serialVersionUID = 1;
        int n = 7;
    }

    static final class Order extends Plain {
        final Address address = new Address();
        final Address sameAddress = address;
        final List<Line> lines = new ArrayList<>(List.of(new Line()));
        final Map<String, Tag> tags = new HashMap<>(Map.of("a", new Tag()));
        final Shape[] shapes = {Shape.ROUND};
        final Absent[] none = {};
        final Class<?> type = Named.class;
        final LocalDate day;
        final Colour colour;

        Order(int number) {
            day = LocalDate.ofEpochDay(number);
            colour = Colour.values()[number % 2];
        }
    }

    static final class Raw extends Plain implements Binarylizable {
        Object inner = new InRaw();
        Object mood = Mood.CROSS;

        @Override
        public void writeBinary(BinaryWriter writer) {
            var raw = writer.rawWriter();
            raw.writeInt(103);
            raw.writeObject(inner);
            raw.writeObject(mood);
        }

        @Override
        public void readBinary(BinaryReader reader) {
            var raw = reader.rawReader();
            raw.readInt();
            inner = raw.readObject();
            mood = raw.readObject();
        }
    }

    public static final class External extends Plain implements Externalizable {
        private static final long serialVersionUID = 1;
        transient Object inner = new InSerial();
        transient Object flavour = Flavour.SOUR;

        public External() {}

        @Override
        public void writeExternal(ObjectOutput out) throws IOException {
            out.writeObject(inner);
            out.writeObject(flavour);
        }

        @Override
        public void readExternal(ObjectInput in) throws IOException, ClassNotFoundException {
            inner = in.readObject();
            flavour = in.readObject();
        }
    }

    static final class Link extends Plain {
        final Object next;

        Link(Object next) {
            this.next = next;
        }
    }

    /** A value of each awkward kind, by name. */
    static Map<String, Object> oddities() {
        Object chain = "end";
        for (int i = 0; i < 150; i++)
            chain = new Link(chain);
        return Map.of(
            "enum", Size.LARGE,
            "list", new ArrayList<>(List.of(new Element(), 1, "two")),
            "raw", new Raw(),
            "external", new External(),
            "tree", new TreeMap<>(Map.of("a", new InTree())),
            "chain", chain,
            "decimal", new BigDecimal("-1.000"));
    }
}
