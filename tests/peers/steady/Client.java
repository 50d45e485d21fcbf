import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.net.http.WebSocket;
import java.util.Iterator;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.CompletionStage;
import java.util.concurrent.LinkedBlockingQueue;

/** Steady calls and long streams, as main.go describes. Usage: java Client.java KIND PAUSE_MS ADDRESS... */
final class Client {
    private final HttpClient pool = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).build();
    private final int number;
    private final String address;
    private final int pause;

    private interface Messages {
        String get(int nth) throws InterruptedException;
    }

    private Client(int number, String address, int pause) {
        this.number = number;
        this.address = address;
        this.pause = pause;
    }

    public static void main(String[] args) {
        for (int at = 2; at < args.length; at++) {
            Client client = new Client(at - 2, args[at], Integer.parseInt(args[1]));
            new Thread(() -> client.run(args[0])).start();
        }
    }

    private static String message(int nth) {
        String digits = Integer.toString(nth);
        return "HTTP/1.1 200 OK " + "0".repeat(Math.max(0, 1 + nth % 5 * 1000 - digits.length())) + digits;
    }

    private void run(String kind) {
        try {
            switch (kind) {
                case "http" -> post();
                case "events" -> events();
                case "websocket" -> websocket();
                default -> throw new IllegalArgumentException(kind);
            }
        } catch (IOException | InterruptedException | RuntimeException error) {
            System.out.println(number + " cut " + error);
        }
    }

    private void sleep() throws InterruptedException {
        Thread.sleep(Math.round(pause * (0.5 + Math.random())));
    }

    private void post() throws InterruptedException {
        HttpRequest request = HttpRequest.newBuilder(URI.create("http://" + address))
                .POST(HttpRequest.BodyPublishers.ofString("order"))
                .build();
        while (true) {
            try {
                System.out.println(number + " " + pool.send(request, HttpResponse.BodyHandlers.ofString()).body());
            } catch (IOException error) {
                System.out.println(number + " failed " + error);
            }
            sleep();
        }
    }

    private void follow(Messages messages) throws IOException, InterruptedException {
        for (int nth = 0; ; nth++) {
            String text = messages.get(nth);
            if (!text.equals(message(nth))) {
                throw new IOException("message " + nth + " is " + text);
            }
            System.out.println(number + " message");
        }
    }

    private void events() throws IOException, InterruptedException {
        HttpRequest request = HttpRequest.newBuilder(URI.create("http://" + address + "/events")).build();
        Iterator<String> lines = pool.send(request, HttpResponse.BodyHandlers.ofLines())
                .body()
                .filter(line -> !line.isEmpty())
                .iterator();
        follow(nth -> lines.next().substring("data: ".length()));
    }

    private void websocket() throws IOException, InterruptedException {
        BlockingQueue<String> received = new LinkedBlockingQueue<>();
        WebSocket.Listener listener = new WebSocket.Listener() {
            private final StringBuilder text = new StringBuilder();

            @Override
            public CompletionStage<?> onText(WebSocket socket, CharSequence part, boolean isLast) {
                text.append(part);
                if (isLast) {
                    received.add(text.toString());
                    text.setLength(0);
                }
                socket.request(1);
                return null;
            }

            @Override
            public void onError(WebSocket socket, Throwable error) {
                received.add(error.toString());
            }
        };
        WebSocket socket =
                pool.newWebSocketBuilder().buildAsync(URI.create("ws://" + address + "/socket"), listener).join();
        follow(nth -> {
            sleep();
            socket.sendText(message(nth), true).join();
            return received.take();
        });
    }
}
