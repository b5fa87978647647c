import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.sql.DatabaseMetaData;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;

/** What tools ask: JDBC's metadata, and the views. */
class JdbcMetadataTest extends JdbcTestBase {
    private DatabaseMetaData metadata;

    @BeforeEach
    void createTwo() throws SQLException {
        create("meta_a", """
            (id BIGINT, shop INT, name VARCHAR(20) NOT NULL DEFAULT 'it''s', price DECIMAL(8, 2), PRIMARY KEY (id, shop))
            WITH "affinity_key=shop, backups=1, key_type=MetaKey, value_type=MetaValue\"""");
        create("metaxa", "(code UUID PRIMARY KEY, day DATE) WITH \"template=replicated\"");
        db.update("CREATE INDEX meta_price ON meta_a (price DESC, name)");
        metadata = other.connection().getMetaData();
    }

    private String tables(String schema, String name, String... types) throws SQLException {
        return Jdbc.text(metadata.getTables(null, schema, name, types), "TABLE_SCHEM", "TABLE_NAME", "TABLE_TYPE");
    }

    @Test
    void tablesViewsAndSchemasAreFoundByPatterns() throws SQLException {
        assertEquals("PUBLIC,METAXA,TABLE; PUBLIC,META_A,TABLE", tables(null, "META_A", "TABLE", "VIEW"));
        assertEquals("PUBLIC,META_A,TABLE", tables("P%", "META\\_%", (String[]) null));
        assertEquals("", tables(null, "META_A", "VIEW"));
        assertEquals("INFORMATION_SCHEMA,TABLES,VIEW; SYS,TABLES,VIEW", tables("%", "TABLES", "VIEW"));
        assertEquals("SYS", Jdbc.text(metadata.getSchemas(null, "S_S"), "TABLE_SCHEM"));
        assertTrue(Jdbc.text(metadata.getSchemas(), "TABLE_SCHEM").contains("PUBLIC"));
        assertEquals(List.of(2, 18), List.of(metadata.getDatabaseMajorVersion(), metadata.getDatabaseMinorVersion()));
    }

    @Test
    void columnsKeysAndIndexesAreDescribed() throws SQLException {
        assertEquals(
            "ID,BIGINT,-5,null,null,YES,null; SHOP,INTEGER,4,null,null,YES,null; NAME,VARCHAR,12,20,null,NO,'it''s'; "
                + "PRICE,DECIMAL,3,8,2,YES,null",
            Jdbc.text(metadata.getColumns(null, "PUBLIC", "META\\_A", "%"),
                "COLUMN_NAME", "TYPE_NAME", "DATA_TYPE", "COLUMN_SIZE", "DECIMAL_DIGITS", "IS_NULLABLE", "COLUMN_DEF"));
        assertEquals("CODE,NO", Jdbc.text(metadata.getColumns(null, null, "METAXA", "C%"), "COLUMN_NAME", "IS_NULLABLE"));
        assertEquals("ID,1,PK_PUBLIC_META_A; SHOP,2,PK_PUBLIC_META_A",
            Jdbc.text(metadata.getPrimaryKeys(null, "PUBLIC", "META_A"), "COLUMN_NAME", "KEY_SEQ", "PK_NAME"));
        assertEquals(
            "_key_PK,false,ID,A; _key_PK,false,SHOP,A; AFFINITY_KEY,true,SHOP,A; META_PRICE,true,PRICE,D; META_PRICE,true,NAME,A",
            Jdbc.text(metadata.getIndexInfo(null, "PUBLIC", "META_A", false, false),
                "INDEX_NAME", "NON_UNIQUE", "COLUMN_NAME", "ASC_OR_DESC"));
    }

    @Test
    void resultsAndParametersAreDescribed() throws SQLException {
        var described = new ArrayList<String>();
        var select = db.prepare(
            "SELECT name, price AS \"Cost\", COUNT(*) FROM meta_a WHERE shop = ? AND price > ? GROUP BY name, price", 1, 2);
        var columns = select.executeQuery().getMetaData();
        for (int index = 1; index <= columns.getColumnCount(); index++) {
            described.add(columns.getColumnLabel(index) + " " + columns.getColumnTypeName(index));
        }
        var parameters = select.getParameterMetaData();
        for (int index = 1; index <= parameters.getParameterCount(); index++) {
            described.add(parameters.getParameterTypeName(index) + " " + parameters.getScale(index));
        }
        assertEquals(List.of("NAME VARCHAR", "Cost DECIMAL", "COUNT(*) BIGINT", "INTEGER 0", "DECIMAL 2"), described);
        columns = db.prepare("SELECT day FROM metaxa").executeQuery().getMetaData();
        assertEquals("PUBLIC.METAXA", columns.getSchemaName(1) + "." + columns.getTableName(1));
        parameters = db.prepare("INSERT INTO metaxa VALUES (?, ?)").getParameterMetaData();
        assertEquals("java.util.UUID", parameters.getParameterClassName(1));
    }

    @Test
    void everyViewHasRowsOfTheColumnsThatItDeclares() throws SQLException {
        db.update("INSERT INTO meta_a (id, shop) VALUES (1, 1)");
        String views = db.rows("SELECT schema || '.' || name FROM SYS.VIEWS");
        for (String view : views.split("; ")) {
            String[] name = view.split("\\.");
            String columns = Jdbc.text(metadata.getColumns(null, name[0], name[1], null), "COLUMN_NAME");
            String first = Jdbc.text(db.prepare("SELECT * FROM " + view + " LIMIT 1").executeQuery(), columns.split("; "));
            assertTrue(!first.isEmpty(), view);
        }
        db.refuses("0A000", "system view", "DELETE FROM SYS.TABLES");
    }

    @Test
    void theViewsOfSysDescribeTablesAndTheCluster() throws SQLException {
        other.expect("METAXA,null,CODE,REPLICATED,null; META_A,SHOP,null,PARTITIONED,1", """
            SELECT table_name, affinity_key_column, key_alias, cache_mode, backups
            FROM SYS.TABLES JOIN SYS.CACHES USING (cache_id) WHERE table_name LIKE 'META_A' ORDER BY 1""");
        other.expect("ID,false,java.lang.Long; SHOP,true,java.lang.Integer; _KEY,false,MetaKey",
            "SELECT column_name, affinity_column, type FROM IGNITE.TABLE_COLUMNS WHERE table_name = 'META_A' AND pk ORDER BY 1");
        other.expect("\"PRICE\" DESC, \"NAME\" ASC", "SELECT columns FROM SYS.INDEXES WHERE index_name = 'META_PRICE'");
        other.expect("3,1", """
            SELECT COUNT(*), SUM(CASE WHEN is_local THEN 1 ELSE 0 END)
            FROM SYS.NODES JOIN SYS.BASELINE_NODES USING (consistent_id) WHERE online""");
        other.expect("OWNING,false,1024,3; OWNING,true,1024,3", """
            SELECT state, is_primary, COUNT(*), COUNT(DISTINCT node_id) FROM SYS.PARTITION_STATES
            WHERE cache_group_id = (SELECT cache_group_id FROM SYS.TABLES WHERE table_name = 'META_A')
            GROUP BY state, is_primary ORDER BY 2""");
    }

    @Test
    void theInformationSchemaDescribesTables() throws SQLException {
        other.expect("BASE TABLE", "SELECT table_type FROM INFORMATION_SCHEMA.TABLES WHERE table_name = 'META_A'");
        other.expect("3,NAME,VARCHAR,20,null,NO; 4,PRICE,DECIMAL,null,2,YES", """
            SELECT ordinal_position, column_name, data_type, character_maximum_length, numeric_scale, is_nullable
            FROM information_schema.columns WHERE table_name = 'META_A' AND ordinal_position > 2 ORDER BY 1""");
        other.expect("ID; SHOP", """
            SELECT column_name FROM information_schema.table_constraints c
            JOIN information_schema.key_column_usage USING (constraint_schema, constraint_name)
            WHERE c.table_name = 'META_A' AND constraint_type = 'PRIMARY KEY' ORDER BY ordinal_position""");
    }
}
