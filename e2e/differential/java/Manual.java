import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.TreeSet;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import java.util.stream.Stream;
import org.apache.ignite.internal.client.thin.ClientOperation;

/** Holds docs/compatibility.md to what a node does and to what this test does. Each check returns its complaints. */
final class Manual {
    private static final Pattern OPERATIONS =
        Pattern.compile("^\\| ([\\d, ]+) \\|[^|]+\\| (served|refused|unknown|notification)[^|]*\\|( yes)? \\|$",
            Pattern.MULTILINE);
    private static final Pattern RULE = Pattern.compile("\\| `([a-z-]+)` \\|$", Pattern.MULTILINE);

    /** Ignite's codes end here. */
    private static final short HIGHEST_CODE = 10_000;
    private static final int ERROR_FLAG = 1;
    private static final int TOPOLOGY_FLAG = 2;

    private final Map<Short, String> states = new TreeMap<>();
    private final Set<Short> compared = new TreeSet<>();
    private final Set<String> rules = new TreeSet<>();

    Manual(Path file) throws IOException {
        String text = Files.readString(file);
        for (Matcher row = OPERATIONS.matcher(text); row.find();) {
            for (String code : row.group(1).split(", ")) {
                states.put(Short.valueOf(code), row.group(2));
                if (row.group(3) != null) {
                    compared.add(Short.valueOf(code));
                }
            }
        }
        RULE.matcher(text).results().forEach(rule -> rules.add(rule.group(1)));
    }

    List<String> checkRules() {
        var known = new TreeSet<>(Stream.of(Rule.values()).map(Rule::toString).toList());
        return known.equals(rules) ? List.of() : List.of("it names the rules " + rules + ", but the test has " + known);
    }

    /** Sends every code with an empty body. One that is served then succeeds or is found malformed. */
    List<String> checkOperations(String node) throws IOException {
        var complaints = new ArrayList<String>();
        Stream.of(ClientOperation.values())
            .filter(operation -> operation != ClientOperation.HANDSHAKE && !states.containsKey(operation.code()))
            .forEach(operation -> complaints.add("it lacks " + operation.code() + ", the Java client's " + operation));
        try (Frames frames = Frames.connect(node)) {
            // Version 1.7.0 of a thin client that offers every feature but the first, user attributes.
            frames.write(Frames.allocate(17).put((byte) 1).putShort((short) 1).putShort((short) 7).putShort((short) 0)
                .put((byte) 2).put((byte) 12).putInt(4).putInt(~1));
            frames.read();
            for (short code = 0; code <= HIGHEST_CODE; code++) {
                frames.write(Frames.allocate(10).putShort(code).putLong(code));
                String actual = stateOf(frames.read());
                String listed = states.getOrDefault(code, "unknown");
                if (!actual.equals(listed.equals("notification") ? "unknown" : listed)) {
                    complaints.add("operation " + code + " is " + actual + ", not " + listed);
                }
            }
        }
        return complaints;
    }

    private static String stateOf(ByteBuffer reply) {
        int flags = reply.getShort(8);
        int status = (flags & ERROR_FLAG) == 0 ? 0 : reply.getInt((flags & TOPOLOGY_FLAG) == 0 ? 10 : 22);
        return switch (status) {
            case 2 -> "unknown";
            case 100 -> "refused";
            default -> "served";
        };
    }

    List<String> checkCompared(Set<Short> served) {
        return compared.stream().filter(code -> !served.contains(code))
            .map(code -> "operation " + code + " is marked as compared, but never succeeded").toList();
    }
}
