import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import org.apache.ignite.binary.BinaryObject;
import org.apache.ignite.binary.BinaryObjectBuilder;
import org.apache.ignite.binary.BinaryType;
import org.apache.ignite.cache.CacheAtomicityMode;

/** Binary types and enums that grow and clash, as clients that know nothing of each other build and change objects. */
final class TypesScenario {
    private static final int STEPS = 60;
    private static final List<String> FIELDS = List.of("a", "b", "c", "d", "e", "größe");

    private final Trial trial;
    private final Subject subject;

    /** The value that a field mostly gets. Any other is likely to be of a type that clashes. */
    private final Map<String, Object> usual = new TreeMap<>();
    private final Values values;

    private TypesScenario(Trial trial) {
        this.trial = trial;
        subject = new Subject(trial, trial.name("objects"), true, Values.numbers(3), List.of());
        subject.create(subject.randomConfig(CacheAtomicityMode.ATOMIC));
        values = new Values(trial, true);
        FIELDS.forEach(field -> usual.put(field, trial.oneIn(3) ? values.compound() : values.scalar()));
    }

    static void run(Trial trial) {
        var scenario = new TypesScenario(trial);
        for (int step = 0; step < STEPS; step++) {
            scenario.step(trial.pick(Who.values()));
        }
    }

    private void step(Who who) {
        String type = trial.name(trial.pick(List.of("Point", "Line", "Level")));
        Value key = trial.pick(subject.keys());
        switch (trial.random.nextInt(8)) {
            case 0, 1, 2 -> {
                Map<String, Object> fields = fields();
                trial.tell(who, "put " + key + " " + type + " " + Text.of(fields), actor ->
                    subject.open(actor).put(key.of(actor), build(actor.client().binary().builder(type), fields)));
            }
            case 3 -> change(who, key);
            case 4 -> {
                String enumType = trial.oneIn(8) ? type : trial.name("Level");
                Map<String, Integer> constants =
                    Map.of(trial.pick(List.of("LOW", "MID", "HIGH")), trial.random.nextInt(4));
                trial.tell(who, "register the enum " + enumType + " " + constants,
                    actor -> actor.client().binary().registerEnum(enumType, constants));
            }
            case 5 -> subject.compareContents(who);
            default -> {
                trial.prepare(who, "reconnect", Actor::reconnect);
                trial.ask(who, "describe " + type, actor -> describe(actor.client().binary().type(type)));
            }
        }
    }

    private void change(Who who, Value key) {
        Map<String, Object> fields = fields();
        String dropped = trial.pick(FIELDS);
        trial.ask(who, "change " + key + ": drop " + dropped + ", set " + Text.of(fields), actor -> {
            var cache = subject.open(actor);
            var old = (BinaryObject) cache.get(key.of(actor));
            return old != null
                && cache.replace(key.of(actor), old, build(old.toBuilder().removeField(dropped), fields));
        });
    }

    private Map<String, Object> fields() {
        var fields = new LinkedHashMap<String, Object>();
        for (int count = trial.random.nextInt(4); count > 0; count--) {
            String field = trial.pick(FIELDS);
            fields.put(field, trial.oneIn(6) ? values.scalar() : usual.get(field));
        }
        return fields;
    }

    private static BinaryObject build(BinaryObjectBuilder builder, Map<String, Object> fields) {
        fields.forEach(builder::setField);
        return builder.build();
    }

    private static Object describe(BinaryType type) {
        if (type == null) {
            return null;
        }
        var parts = type.isEnum()
            ? type.enumValues().stream().map(constant -> constant.enumName() + "=" + constant.enumOrdinal())
            : type.fieldNames().stream().map(field -> field + ":" + type.fieldTypeName(field));
        return new Object[] {type.typeName(), type.isEnum(), type.affinityKeyFieldName(), Text.unordered(parts)};
    }
}
