import static java.util.concurrent.TimeUnit.SECONDS;

import java.util.ArrayList;
import java.util.EnumMap;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.Set;
import java.util.SplittableRandom;
import java.util.concurrent.CompletableFuture;
import java.util.function.Consumer;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.cluster.ClusterState;

/** One scenario with one seed: sends each step to both servers, and stops at the first that they answer differently. */
final class Trial implements AutoCloseable {
    static final class Disagreement extends RuntimeException {
        private static final long serialVersionUID = 1;

        Disagreement(String message) {
            super(message);
        }
    }

    /** A step that has been sent. */
    record Pending(String text, List<CompletableFuture<Answer>> answers) {}

    /** Only a step that hangs takes this long. */
    static final int PATIENCE_SECONDS = 30;

    final Random random;

    /** The steps on which the servers agreed, each with its answer. */
    final List<String> steps = new ArrayList<>();

    private final List<Server> servers;
    private final Set<Rule> lifted;
    private final Map<Who, List<Actor>> actors = new EnumMap<>(Who.class);

    /** Binary types and data structures outlive a trial, so no two trials may use the same names. */
    private final String prefix = "t" + Long.toString(System.nanoTime(), Character.MAX_RADIX) + "_";

    Trial(List<Server> servers, Set<Rule> lifted, long seed) {
        this.servers = servers;
        this.lifted = lifted;
        // The first numbers that Random draws from neighbouring seeds are much alike.
        random = new Random(new SplittableRandom(seed).nextLong());
        for (Who who : Who.values()) {
            actors.put(who, servers.stream().map(server -> server.connect(who)).toList());
        }
    }

    String name(String suffix) {
        return prefix + suffix;
    }

    List<String> ownCaches(IgniteClient client) {
        return client.cacheNames().stream().filter(name -> name.startsWith(prefix)).toList();
    }

    /** Whether a scenario is to keep away from this deliberate difference. */
    boolean excludes(Rule rule) {
        return !lifted.contains(rule);
    }

    <T> T pick(List<T> choices) {
        return choices.get(random.nextInt(choices.size()));
    }

    <T> T pick(T[] choices) {
        return pick(List.of(choices));
    }

    boolean oneIn(int times) {
        return random.nextInt(times) == 0;
    }

    Answer ask(Who who, String text, Actor.Action action) {
        return finish(start(who, text, action));
    }

    /** The same for a call that returns nothing. */
    Answer tell(Who who, String text, Consumer<Actor> action) {
        return ask(who, text, actor -> {
            action.accept(actor);
            return Text.DONE;
        });
    }

    /** For what later steps build on: failing alike on both servers would make them agree about nothing. */
    void prepare(Who who, String text, Consumer<Actor> action) {
        Answer answer = tell(who, text, action);
        if (answer.failed()) {
            throw new Disagreement(who + " " + text + "\n  failed on both servers: " + answer);
        }
    }

    /** For a read whose answer follows the servers' clocks, one of which may lag. */
    void askUntilAgreed(Who who, String text, Actor.Action action) {
        for (int retries = 20; retries > 0; retries--) {
            try {
                ask(who, text, action);
                return;
            } catch (Disagreement early) {
                pause(250);
            }
        }
        ask(who, text, action);
    }

    Pending start(Who who, String text, Actor.Action action) {
        return new Pending(who + " " + text, actors.get(who).stream().map(actor -> actor.start(action)).toList());
    }

    Answer finish(Pending step) {
        step.answers.forEach(answer -> answer.completeOnTimeout(Answer.NONE, PATIENCE_SECONDS, SECONDS));
        Answer expected = step.answers.get(0).join();
        Answer actual = step.answers.get(1).join();
        if (!expected.agreesWith(actual)) {
            throw new Disagreement(String.format("%s%n  %-9s  %s%n  %-9s  %s",
                step.text, servers.get(0).name, expected, servers.get(1).name, actual).replace(prefix, ""));
        }
        steps.add((step.text + " -> " + expected).replace(prefix, ""));
        return expected;
    }

    static void pause(long millis) {
        try {
            Thread.sleep(millis);
        } catch (InterruptedException error) {
            throw new IllegalStateException(error);
        }
    }

    /** Leaves the servers as the next trial needs them, however this one ended. */
    @Override public void close() {
        actors.values().forEach(pair -> pair.forEach(Actor::close));
        for (Server server : servers) {
            try (Actor janitor = server.connect(Who.C)) {
                IgniteClient client = janitor.client();
                if (client.cluster().state() != ClusterState.ACTIVE) {
                    client.cluster().state(ClusterState.ACTIVE);
                }
                ownCaches(client).forEach(client::destroyCache);
            }
        }
    }
}
