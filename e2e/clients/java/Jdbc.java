import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.StringJoiner;
import java.util.function.IntFunction;
import org.junit.jupiter.api.function.Executable;

/** A connection of Ignite's JDBC driver. Rows are compared as text, as in {@code "1,Oslo; 2,null"}. */
record Jdbc(Connection connection) implements AutoCloseable {
    static Jdbc open(String address) throws SQLException {
        return new Jdbc(DriverManager.getConnection("jdbc:ignite:thin://" + address));
    }

    @Override
    public void close() throws SQLException {
        connection.close();
    }

    PreparedStatement prepare(String sql, Object... arguments) throws SQLException {
        return bind(connection.prepareStatement(sql), arguments);
    }

    static PreparedStatement bind(PreparedStatement statement, Object... arguments) throws SQLException {
        for (int index = 0; index < arguments.length; index++) {
            statement.setObject(index + 1, arguments[index]);
        }
        return statement;
    }

    int update(String sql, Object... arguments) throws SQLException {
        try (var statement = prepare(sql, arguments)) {
            return statement.executeUpdate();
        }
    }

    /** Inserts the rows from 0 to {@code count - 1} in one batch. */
    void fill(String table, int count, IntFunction<Object[]> row) throws SQLException {
        try (var insert = prepare("INSERT INTO " + table + " VALUES (?" + ", ?".repeat(row.apply(0).length - 1) + ")")) {
            for (int index = 0; index < count; index++) {
                bind(insert, row.apply(index)).addBatch();
            }
            assertEquals(count, insert.executeBatch().length);
        }
    }

    String rows(String sql, Object... arguments) throws SQLException {
        try (var statement = prepare(sql, arguments)) {
            return text(statement.executeQuery());
        }
    }

    /** The only cell of the only row. */
    Object value(String sql, Object... arguments) throws SQLException {
        try (var statement = prepare(sql, arguments); var rows = statement.executeQuery()) {
            assertTrue(rows.next(), sql);
            Object value = rows.getObject(1);
            assertEquals(false, rows.next(), sql);
            return value;
        }
    }

    void expect(String rows, String sql, Object... arguments) throws SQLException {
        assertEquals(rows, rows(sql, arguments), sql);
    }

    void refuses(String state, String text, String sql, Object... arguments) {
        assertState(state, text, () -> {
            try (var statement = prepare(sql, arguments)) {
                if (statement.execute()) {
                    text(statement.getResultSet());
                }
            }
        });
    }

    static SQLException assertState(String state, String text, Executable action) {
        var error = assertThrows(SQLException.class, action, text);
        assertEquals(state, error.getSQLState(), error::getMessage);
        assertTrue(error.getMessage().contains(text), () -> "expected \"" + text + "\" in " + error.getMessage());
        return error;
    }

    /** The named columns, or all. */
    static String text(ResultSet result, String... columns) throws SQLException {
        try (result) {
            var rows = new StringJoiner("; ");
            int count = columns.length > 0 ? columns.length : result.getMetaData().getColumnCount();
            while (result.next()) {
                var cells = new StringJoiner(",");
                for (int index = 0; index < count; index++) {
                    cells.add(columns.length > 0 ? result.getString(columns[index]) : result.getString(index + 1));
                }
                rows.add(cells.toString());
            }
            return rows.toString();
        }
    }
}
