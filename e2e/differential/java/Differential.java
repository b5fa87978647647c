import java.io.IOException;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.EnumSet;
import java.util.List;
import java.util.Optional;
import java.util.Set;
import java.util.stream.Stream;

/** Differential IGNITE FIRESTEEL MANUAL [OPTIONS]: the script "run" starts the servers and lists the options. */
final class Differential {
    private static final int DEFAULT_SEEDS = 8;

    /** A fault may need a rare step to show. */
    private static final int SEEDS_TO_FIND_A_FAULT = 10;

    private final Server ignite;
    private final Server firesteel;
    private final Set<Scenario> scenarios = EnumSet.noneOf(Scenario.class);
    private final Set<Rule> lifted = EnumSet.noneOf(Rule.class);
    private long firstSeed = 1;
    private long seeds = DEFAULT_SEEDS;
    private boolean verbose;

    /** With no option, the test also checks itself and the manual. */
    private final boolean whole;

    private long steps;
    private long errors;
    private final List<String> failures = new ArrayList<>();

    private Differential(String igniteAddresses, String firesteelAddresses, List<String> options) {
        ignite = new Server("Ignite", List.of(igniteAddresses.split(",")), true);
        firesteel = new Server("Firesteel", List.of(firesteelAddresses.split(",")), true);
        whole = options.isEmpty();
        for (var rest = options.iterator(); rest.hasNext();) {
            String option = rest.next();
            if (option.equals("--verbose")) {
                verbose = true;
                continue;
            }
            String value = rest.hasNext() ? rest.next() : "";
            switch (option) {
                case "--seeds" -> seeds = Long.parseLong(value);
                case "--from" -> firstSeed = Long.parseLong(value);
                case "--only" -> scenarios.add(named(Scenario.values(), value));
                case "--lift" -> lifted.add(named(Rule.values(), value));
                default -> throw new IllegalArgumentException("there is no option " + option);
            }
        }
        if (seeds < 1) {
            throw new IllegalArgumentException("--seeds must be at least 1");
        }
        if (scenarios.isEmpty()) {
            scenarios.addAll(List.of(Scenario.values()));
        }
    }

    private static <T> T named(T[] choices, String name) {
        return Stream.of(choices).filter(choice -> choice.toString().equals(name)).findAny()
            .orElseThrow(() -> new IllegalArgumentException("\"" + name + "\" is none of " + List.of(choices)));
    }

    public static void main(String[] args) throws IOException {
        Differential test;
        try {
            test = new Differential(args[0], args[1], List.of(args).subList(3, args.length));
        } catch (IllegalArgumentException error) {
            System.err.println("Bad arguments: " + error.getMessage());
            System.exit(2);
            return;
        }
        // Clients of a trial that hung would keep the process alive.
        Thread.currentThread().setUncaughtExceptionHandler((thread, error) -> {
            error.printStackTrace();
            System.exit(1);
        });
        test.scenarios.forEach(test::compare);
        if (test.whole) {
            test.checkManual(new Manual(Path.of(args[2])));
            for (Scenario scenario : test.scenarios) {
                test.findFault(scenario);
            }
        }
        System.out.printf("The servers agreed on %,d steps, %,d of them errors.%n", test.steps, test.errors);
        test.failures.forEach(failure -> System.out.println("FAILED: " + failure));
        System.exit(test.failures.isEmpty() ? 0 : 1);
    }

    private void compare(Scenario scenario) {
        long started = System.nanoTime();
        long before = steps;
        for (long seed = firstSeed; seed < firstSeed + seeds; seed++) {
            try (var trial = new Trial(List.of(ignite, firesteel), lifted, seed)) {
                Optional<String> disagreement = disagreement(scenario, trial);
                steps += trial.steps.size();
                errors += trial.steps.stream().filter(step -> step.contains(" -> error")).count();
                if (verbose || disagreement.isPresent()) {
                    System.out.println("-- " + scenario + ", seed " + seed);
                    trial.steps.forEach(System.out::println);
                }
                if (disagreement.isPresent()) {
                    System.out.println("DISAGREED on " + disagreement.get());
                    failures.add("--only " + scenario + " --from " + seed + " --seeds 1: " + disagreement.get());
                }
            }
        }
        System.out.printf("%-13s %,9d steps in %d s%n",
            scenario, steps - before, (System.nanoTime() - started) / 1_000_000_000);
    }

    private static Optional<String> disagreement(Scenario scenario, Trial trial) {
        try {
            scenario.steps.accept(trial);
            return Optional.empty();
        } catch (Trial.Disagreement disagreement) {
            return Optional.of(disagreement.getMessage());
        }
    }

    private void checkManual(Manual manual) throws IOException {
        Stream.of(manual.checkRules(), manual.checkOperations(firesteel.addresses.get(0)),
            manual.checkCompared(firesteel.served))
            .flatMap(List::stream)
            .forEach(complaint -> failures.add("docs/compatibility.md: " + complaint));
    }

    /** Shows that the scenario can fail. */
    private void findFault(Scenario scenario) throws IOException {
        try (var relay = new FaultyRelay(firesteel.addresses.get(0), scenario.fault)) {
            var faulty = new Server("Faulty", List.of(relay.address()), false);
            for (long seed = 1; seed <= SEEDS_TO_FIND_A_FAULT; seed++) {
                try (var trial = new Trial(List.of(ignite, faulty), lifted, seed)) {
                    if (disagreement(scenario, trial).isPresent()) {
                        System.out.printf("%-13s found %s at step %d of seed %d%n",
                            scenario, scenario.fault, trial.steps.size() + 1, seed);
                        return;
                    }
                }
            }
        }
        failures.add(scenario + " did not find the fault " + scenario.fault);
    }
}
