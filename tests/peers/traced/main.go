// Traced is a service that uses OpenTelemetry's SDK and knows nothing of lanes. It answers with its name, followed by
// the answer of the next service if it has one. With OTEL_EXPORTER_OTLP_ENDPOINT, it exports its spans over gRPC.
//
//	traced NAME [NEXT_URL]
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/trace"
)

func main() {
	provider := trace.NewTracerProvider()
	if os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT") != "" {
		exporter, err := otlptracegrpc.New(context.Background())
		if err != nil {
			log.Fatal(err)
		}
		provider.RegisterSpanProcessor(trace.NewBatchSpanProcessor(exporter))
	}
	otel.SetTracerProvider(provider)
	otel.SetTextMapPropagator(propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{}))
	client := &http.Client{Transport: otelhttp.NewTransport(http.DefaultTransport)}
	serve := func(writer http.ResponseWriter, request *http.Request) {
		fmt.Fprint(writer, os.Args[1], " ")
		for _, url := range os.Args[2:] {
			if err := call(client, request, url, writer); err != nil {
				fmt.Fprint(writer, err)
			}
		}
	}
	log.Fatal(http.ListenAndServe(":8080", otelhttp.NewHandler(http.HandlerFunc(serve), "serve")))
}

func call(client *http.Client, cause *http.Request, url string, answer io.Writer) error {
	request, err := http.NewRequestWithContext(cause.Context(), "GET", url, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(answer, response.Body)
	return err
}
