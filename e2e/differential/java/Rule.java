import java.util.Locale;

/** The deliberate differences that scenarios keep away from. docs/compatibility.md describes each under its name. */
enum Rule {
    CONTAINER_KEYS,
    DEACTIVATION,
    JAVA_EQUALS,
    REPLICATED_PARTITIONS,
    STRUCTURE_GROUPS,
    UNSWEPT_ENTRIES;

    @Override public String toString() {
        return name().toLowerCase(Locale.ROOT).replace('_', '-');
    }
}
