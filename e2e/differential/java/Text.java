import java.lang.reflect.Array;
import java.lang.reflect.Field;
import java.lang.reflect.Modifier;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.Date;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.stream.Collectors;
import java.util.stream.IntStream;
import java.util.stream.Stream;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.binary.BinaryObjectException;

/** Writes any value so that two have the same text only if they have the same types and contents. */
final class Text {
    /** Text that is to be shown as it is. */
    record Plain(String text) {}

    /** The result of a call that returns nothing. */
    static final Plain DONE = new Plain("done");

    /** Objects may refer to themselves. */
    private static final int MAX_DEPTH = 6;

    private Text() {}

    static String of(Object value) {
        return of(value, 0);
    }

    /** For results whose order is not promised. Repeats count. */
    static Plain unordered(Stream<?> items) {
        return new Plain(join(items.map(Text::of).sorted()));
    }

    private static String of(Object value, int depth) {
        if (value == null || value instanceof Boolean || value instanceof Integer) {
            return String.valueOf(value);
        } else if (value instanceof Plain plain) {
            return plain.text;
        } else if (value instanceof String string) {
            return '"' + string + '"';
        } else if (depth > MAX_DEPTH) {
            return "...";
        } else if (value instanceof Map.Entry<?, ?> entry) {
            return of(entry.getKey(), depth) + "=" + of(entry.getValue(), depth);
        } else if (value instanceof BinaryObject object) {
            return ofBinary(object, depth);
        }
        Class<?> type = value.getClass();
        String name = type.getSimpleName();
        if (value instanceof byte[] bytes && bytes.length > Long.BYTES) {
            return bytes.length + " bytes #" + Arrays.hashCode(bytes);
        } else if (type.isArray()) {
            return name
                + join(IntStream.range(0, Array.getLength(value)).mapToObj(i -> of(Array.get(value, i), depth + 1)));
        } else if (value instanceof Collection<?> || value instanceof Map<?, ?>) {
            Collection<?> items = value instanceof Map<?, ?> map ? map.entrySet() : (Collection<?>) value;
            Stream<String> texts = items.stream().map(item -> of(item, depth + 1));
            return name + join(type == HashMap.class || type == HashSet.class ? texts.sorted() : texts);
        } else if (value instanceof Date date) {
            return name + "(" + date + ", " + date.getTime() + ")";
        } else if (value instanceof Enum<?> || type.getName().startsWith("java")) {
            return name + "(" + value + ")";
        }
        return name
            + join(fields(type).stream().map(field -> field.getName() + "=" + of(read(field, value), depth + 1)));
    }

    /** The hash is the one in the object's header, and so covers raw data too. */
    private static String ofBinary(BinaryObject object, int depth) {
        String name;
        try {
            name = "binary " + object.type().typeName();
        } catch (BinaryObjectException unregistered) {
            // The client does not register a class that has no fields.
            return "binary #" + object.hashCode();
        }
        if (object.type().isEnum()) {
            return name + "(" + object.enumOrdinal() + ")";
        }
        // This makes the client fetch the type anew if it lacks the object's fields.
        object.hasField("any");
        Stream<String> fields = object.type().fieldNames().stream().filter(object::hasField).sorted();
        return name + "#" + object.hashCode()
            + join(fields.map(field -> field + "=" + of(object.field(field), depth + 1)));
    }

    private static List<Field> fields(Class<?> type) {
        var fields = new ArrayList<Field>();
        for (Class<?> owner = type; owner != Object.class; owner = owner.getSuperclass()) {
            Stream.of(owner.getDeclaredFields())
                .filter(field -> !Modifier.isStatic(field.getModifiers())).forEach(fields::add);
        }
        return fields;
    }

    private static Object read(Field field, Object owner) {
        try {
            field.setAccessible(true);
            return field.get(owner);
        } catch (IllegalAccessException error) {
            throw new IllegalStateException(error);
        }
    }

    private static String join(Stream<String> items) {
        return items.collect(Collectors.joining(", ", "[", "]"));
    }
}
