import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertSame;

import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.util.ArrayList;
import java.util.Date;
import java.util.List;
import java.util.Map;
import java.util.Set;
import org.apache.ignite.cache.QueryEntity;
import org.apache.ignite.cache.affinity.AffinityKeyMapped;
import org.apache.ignite.cache.query.SqlFieldsQuery;
import org.apache.ignite.client.ClientCache;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.Test;

/** What SQL writes, read into Java's own classes. */
@Tag(ClusterTestBase.FIRESTEEL_ONLY)
class RowsTest extends ClusterTestBase {
    enum Mood { CALM, CROSS }

    static final class Diary {
        LocalDate day;
        LocalTime bell;
        LocalDateTime met;
        Instant seen;
        java.sql.Date born;
        Date noted;
        Character mark;
        Mood mood;
    }

    static final class House {
        String city;
        Tenant tenant;
    }

    static final class Tenant {
        String name;
        House home;
        List<House> owned = new ArrayList<>();
    }

    static final class LineKey {
        @AffinityKeyMapped
        String shop = "north";
        int line = 7;
    }

    private static List<List<?>> run(ClientCache<?, ?> cache, String text, Object... arguments) {
        return cache.query(new SqlFieldsQuery(text).setArgs(arguments)).getAll();
    }

    @Test
    void everyClassOfDateIsWrittenAsJavaReadsIt() {
        var entity = new QueryEntity(Integer.class.getName(), Diary.class.getName());
        for (var field : Diary.class.getDeclaredFields()) {
            entity.addQueryField(field.getName(), field.getType().getName(), null);
        }
        ClientCache<Integer, Diary> cache = client.createCache(newConfig().setQueryEntities(entity));
        run(cache, "INSERT INTO Diary (_key, \"DAY\", bell, met, seen, born, noted, mark, mood) VALUES (1, '2020-03-04', "
            + "'05:06:07', '2020-03-04 05:06:07.5', '1970-01-01 00:00:01', '1999-12-31', '1970-01-01 00:00:02', 'é', ?)",
            Mood.CROSS);
        Diary diary = cache.get(1);
        assertEquals(
            List.of("2020-03-04", "05:06:07", "2020-03-04T05:06:07.500", "1970-01-01T00:00:01Z", "1999-12-31", "é", "CROSS"),
            List.of(diary.day, diary.bell, diary.met, diary.seen, diary.born, diary.mark, diary.mood)
                .stream().map(Object::toString).toList());
        assertEquals(new Date(2000), diary.noted);

        cache.put(2, diary);
        String query = "SELECT COUNT(*) FROM Diary WHERE \"DAY\" = ? AND bell = ? AND met = ? AND born = ? AND mood = ?";
        assertEquals(List.of(List.of(2L)), run(cache, query, diary.day, diary.bell, diary.met, diary.born, diary.mood));
        client.destroyCache(cache.getName());
    }

    @Test
    void anUpdateKeepsTheReferencesAmongAnObjectsParts() {
        var entity = new QueryEntity(Integer.class.getName(), Tenant.class.getName())
            .addQueryField("name", String.class.getName(), null)
            .addQueryField("home.city", String.class.getName(), null)
            .setAliases(Map.of("home.city", "town"))
            .setNotNullFields(Set.of("name"));
        ClientCache<Integer, Tenant> cache = client.createCache(newConfig().setQueryEntities(entity));
        var tenant = new Tenant();
        assertFailsWith("Null value is not allowed for column 'NAME'", () -> cache.put(1, tenant));
        tenant.name = "Ann";
        tenant.home = new House();
        tenant.home.tenant = tenant;
        tenant.owned.add(tenant.home);
        cache.put(1, tenant);

        run(cache, "UPDATE Tenant SET name = 'Annabel'");
        Tenant renamed = cache.get(1);
        assertEquals("Annabel", renamed.name);
        assertSame(renamed, renamed.home.tenant);
        assertSame(renamed.home, renamed.owned.get(0));
        run(cache, "UPDATE Tenant SET town = 'Oslo'");
        assertEquals("Oslo", cache.get(1).home.city);
        client.destroyCache(cache.getName());
    }

    @Test
    void aKeyFindsItsRowThoughItsFieldsAreInAnotherOrder() {
        client.query(new SqlFieldsQuery("CREATE TABLE lines (line INT, shop VARCHAR, item VARCHAR, PRIMARY KEY (line, shop)) "
            + "WITH \"cache_name=lines, affinity_key=shop, wrap_value=false, key_type=" + LineKey.class.getName() + "\""))
            .getAll();
        ClientCache<LineKey, String> cache = client.cache("lines");
        run(cache, "INSERT INTO lines VALUES (7, 'north', 'tea')");
        assertEquals("tea", cache.getAndPut(new LineKey(), "milk"));
        assertEquals(List.of(List.of("milk")), run(cache, "SELECT item FROM lines WHERE _key = ?", new LineKey()));
        assertEquals(List.of(List.of(1L)), run(cache, "SELECT COUNT(*) FROM lines"));
        assertEquals("north", cache.getAll(Set.of(new LineKey())).keySet().iterator().next().shop);
        run(cache, "DROP TABLE lines");
    }
}
