import static org.junit.jupiter.api.Assertions.assertEquals;

import java.nio.file.Files;
import java.nio.file.Path;
import java.time.LocalDate;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import org.apache.ignite.client.ClientCache;
import org.apache.ignite.client.IgniteClient;
import org.junit.jupiter.api.Test;

/** A cache that names its types takes them in every form in which the client writes them, and no others. */
class TypedCachesTest extends OwnNodesTestBase {
    private record Case(String declared, List<Object> admitted, Object refused, String refusedAs) {}

    private static final Samples.Address OSLO = new Samples.Address("Oslo");
    private static final List<Case> CASES = List.of(
        new Case("long", List.of(1L), 1, "java.lang.Integer"),
        new Case("[B", List.of(new byte[] {1}), new int[] {1}, "int[]"),
        new Case("Samples$Address", List.of(OSLO), new Samples.Person("Ada", OSLO), "Samples$Person"),
        new Case("Samples$Color", List.of(Samples.Color.RED), "RED", "java.lang.String"),
        new Case("Samples$External", List.of(new Samples.External("a")), LocalDate.EPOCH, "a serialized Java object"),
        new Case("java.util.List", List.of(new ArrayList<>(List.of(1)), List.of(2)), new HashSet<>(), "java.util.Set"),
        new Case("java.util.Map", List.of(new TreeMap<>(Map.of(1, OSLO))), Samples.Color.RED, "Samples$Color"));

    @Test
    void keysAndValuesOfOtherTypesAreRefused() throws Exception {
        var yaml = new StringBuilder("caches:\n");
        for (Case it : CASES) {
            yaml.append("  - {name: '%1$s', keyType: '%1$s', valueType: '%1$s'}\n".formatted(it.declared));
        }
        Path file = Files.writeString(folder.resolve("node.yaml"), yaml);
        var node = new Node(LOOPBACK, null, "--config=" + file);
        IgniteClient own = connect(config -> config.setAddresses(node.address()));

        for (Case it : CASES) {
            ClientCache<Object, Object> cache = own.cache(it.declared);
            for (Object value : it.admitted) {
                cache.put(value, value);
                cache.withKeepBinary().put(own.binary().toBinary(value), own.binary().toBinary(value));
            }
            Object fitting = it.admitted.get(0);
            String reason = "s of the type " + it.declared + ", and this one is " + it.refusedAs;
            assertFailsWith("key" + reason, () -> cache.put(it.refused, fitting));
            assertFailsWith("value" + reason, () -> cache.put(fitting, it.refused));
            assertEquals(it.admitted.size(), cache.size(), it.declared);
        }
    }
}
