import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Tag;

/** JDBC connections to two of the three nodes, and tables that last for one test. Ignite's H2 engine is not to be had. */
@Tag(ClusterTestBase.FIRESTEEL_ONLY)
abstract class JdbcTestBase extends ClusterTestBase {
    private final List<Jdbc> connections = new ArrayList<>();
    private final List<String> tables = new ArrayList<>();

    Jdbc db;
    /** To another node. */
    Jdbc other;

    @BeforeEach
    void openTwo() throws SQLException {
        db = open(0, "");
        other = open(1, "");
    }

    @AfterEach
    void dropAndClose() throws SQLException {
        try (var cleaner = Jdbc.open(ADDRESSES.get(0))) {
            for (Jdbc connection : connections) {
                connection.close();
            }
            for (String table : tables) {
                cleaner.update("DROP TABLE IF EXISTS " + table);
            }
        }
    }

    /** The suffix is what follows the address in the URL. */
    Jdbc open(int node, String suffix) throws SQLException {
        connections.add(Jdbc.open(ADDRESSES.get(node) + suffix));
        return connections.get(connections.size() - 1);
    }

    void create(String table, String definition) throws SQLException {
        tables.add(table);
        db.update("DROP TABLE IF EXISTS " + table);
        db.update("CREATE TABLE " + table + " " + definition);
    }

    /** The table {@code numbers}, with {@code n} from 0 to {@code count - 1}. */
    void createNumbers(int count) throws SQLException {
        create("numbers", "(n INT PRIMARY KEY, digit INT) WITH \"backups=1\"");
        db.fill("numbers", count, n -> new Object[] {n, n % 10});
    }

    static void awaitRows(Jdbc on, String rows, String sql, Object... arguments) throws SQLException, InterruptedException {
        while (!on.rows(sql, arguments).equals(rows)) {
            Thread.sleep(20);
        }
    }
}
