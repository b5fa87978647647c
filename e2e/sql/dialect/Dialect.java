import java.io.IOException;
import java.math.BigDecimal;
import java.math.MathContext;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.Date;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Timestamp;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.UUID;

/**
 * Runs cases on H2, and on a node through Ignite's JDBC driver, and compares the values and their Java classes.
 *
 * <p>A case is one line: a statement, or what follows {@code SELECT}. Both must give the same rows, in the same order if
 * it has an ORDER BY. Indented lines under it may say more:
 *
 * <pre>
 * with Long 5; String x    its arguments
 * fails TEXT               both refuse it, and our message has this text
 * is Integer 1, null; ...  our rows, where they are not H2's
 * because REASON           why H2 gives something else; with "is" or "fails"
 * </pre>
 */
public final class Dialect {
    private record Case(String place, String text, Map<String, String> notes) {
        String sql() {
            return text.matches("(SELECT|WITH|CREATE|INSERT INTO|\\(SELECT.*UNION) .*") ? text : "SELECT " + text;
        }
    }

    private record Outcome(String rows, String error) {
        @Override
        public String toString() {
            return error == null ? rows : "error: " + error.lines().findFirst().orElse("");
        }
    }

    private Dialect() {}

    /** Takes the node's address and the files. */
    public static void main(String[] args) throws IOException, SQLException {
        List<Case> cases = new ArrayList<>();
        for (String file : Arrays.copyOfRange(args, 1, args.length)) {
            read(Path.of(file), cases);
        }
        int failed = 0;
        try (Connection h2 = DriverManager.getConnection("jdbc:h2:mem:");
                Connection node = DriverManager.getConnection("jdbc:ignite:thin://" + args[0])) {
            for (Case one : cases) {
                Outcome theirs = run(h2, one, false);
                Outcome ours = run(node, one, true);
                String fault = judge(one.notes, theirs, ours);
                if (fault != null) {
                    failed++;
                    System.out.printf("%s: %s: %s%n    H2:   %s%n    ours: %s%n", one.place, fault, one.text, theirs, ours);
                }
            }
        }
        long departing = cases.stream().filter(one -> one.notes.containsKey("because")).count();
        System.out.printf("%d cases, of which %d depart from H2 for a stated reason; %d failed%n", cases.size(), departing, failed);
        System.exit(failed == 0 && !cases.isEmpty() ? 0 : 1);
    }

    private static void read(Path file, List<Case> cases) throws IOException {
        int number = 0;
        for (String line : Files.readAllLines(file)) {
            String place = file.getFileName() + ":" + ++number;
            if (line.isBlank() || line.startsWith("#")) {
                continue;
            }
            if (!line.startsWith(" ")) {
                cases.add(new Case(place, line, new HashMap<>()));
            } else if (line.matches(" +(with|fails|is|because) .+") && !cases.isEmpty()) {
                String[] note = line.stripLeading().split(" ", 2);
                cases.get(cases.size() - 1).notes.put(note[0], note[1]);
            } else {
                throw new IOException(place + ": an indented line follows a case, and starts with with, fails, is or because");
            }
        }
    }

    /** What is wrong, or null. */
    private static String judge(Map<String, String> notes, Outcome theirs, Outcome ours) {
        boolean agree = ours.error == null ? ours.rows.equals(theirs.rows) : theirs.error != null;
        if (notes.containsKey("fails")) {
            if (ours.error == null || !ours.error.contains(notes.get("fails"))) {
                return "should fail with \"" + notes.get("fails") + "\"";
            }
        } else if (ours.error != null) {
            return "fails";
        } else if (notes.containsKey("is") && !ours.rows.equals(notes.get("is"))) {
            return "should be " + notes.get("is");
        }
        if (!notes.containsKey("because")) {
            return agree ? null : "differs";
        }
        if (!notes.containsKey("is") && !notes.containsKey("fails")) {
            return "has a reason and no expected result";
        }
        return agree ? "has a reason to differ, and does not" : null;
    }

    private static Outcome run(Connection connection, Case one, boolean checksMetadata) {
        try (PreparedStatement statement = connection.prepareStatement(one.sql())) {
            int position = 0;
            for (String argument : one.notes.containsKey("with") ? one.notes.get("with").split("; ") : new String[0]) {
                statement.setObject(++position, argument(argument));
            }
            if (!statement.execute()) {
                return new Outcome("count " + statement.getUpdateCount(), null);
            }
            List<String> rows = new ArrayList<>();
            ResultSet result = statement.getResultSet();
            while (result.next()) {
                List<String> cells = new ArrayList<>();
                for (int column = 1; column <= result.getMetaData().getColumnCount(); column++) {
                    // Ignite's driver gives a day as a java.util.Date, unless it is asked for a date.
                    Object value = result.getObject(column);
                    value = value != null && value.getClass() == java.util.Date.class ? result.getDate(column) : value;
                    String declared = result.getMetaData().getColumnClassName(column);
                    boolean isAsDeclared = !checksMetadata || value == null || value.getClass().getName().equals(declared);
                    cells.add(show(value) + (isAsDeclared ? "" : " in a column of " + declared));
                }
                rows.add(String.join(", ", cells));
            }
            if (!one.text.matches(".*ORDER BY [^)]*")) {
                rows.sort(null);
            }
            return new Outcome(rows.isEmpty() ? "no rows" : String.join("; ", rows), null);
        } catch (SQLException error) {
            return new Outcome(null, error.getMessage());
        }
    }

    private static Object argument(String typed) {
        String text = typed.substring(typed.indexOf(' ') + 1);
        return switch (typed.split(" ")[0]) {
            case "null" -> null;
            case "Integer" -> Integer.valueOf(text);
            case "Long" -> Long.valueOf(text);
            case "Double" -> Double.valueOf(text);
            case "BigDecimal" -> new BigDecimal(text);
            case "String" -> text;
            case "Date" -> Date.valueOf(text);
            case "java.util.Date" -> new java.util.Date(Timestamp.valueOf(text).getTime());
            case "Timestamp" -> Timestamp.valueOf(text);
            case "UUID" -> UUID.fromString(text);
            default -> throw new IllegalArgumentException("no such type of argument: " + typed);
        };
    }

    /** Doubles to 14 digits, since no two libraries agree on the last bit of a sine. Decimals with their scale. */
    private static String show(Object value) {
        if (value == null) {
            return "null";
        }
        String text = value.toString();
        if (value instanceof Double number && Double.isFinite(number) && number != 0) {
            text = Double.toString(new BigDecimal(number).round(new MathContext(14)).doubleValue());
        } else if (value instanceof BigDecimal number) {
            text = number.toPlainString();
        } else if (value instanceof byte[] bytes) {
            text = HexFormat.of().formatHex(bytes);
        } else if (value instanceof String) {
            text = "'" + text.replace("\n", "\\n") + "'";
        }
        return value.getClass().getSimpleName() + " " + text;
    }
}
