package main

import (
	"context"
	"net/url"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// grpcBackend answers gRPC's health check, whose field `service` stands for the path of an HTTP request.
type grpcBackend struct {
	health.UnimplementedHealthServer
	pod string
}

func newGRPCServer(pod string) *grpc.Server {
	server := grpc.NewServer()
	health.RegisterHealthServer(server, grpcBackend{pod: pod})
	return server
}

// Check sends its headers first, so that a failure shows only in the trailers.
func (backend grpcBackend) Check(ctx context.Context, request *health.HealthCheckRequest) (*health.HealthCheckResponse, error) {
	if err := grpc.SendHeader(ctx, metadata.Pairs("app", os.Getenv("APP"), "pod", backend.pod)); err != nil {
		return nil, err
	}
	if request.Service == os.Getenv("FAILING_PATH") {
		return nil, status.Error(codes.Internal, "this version is broken")
	}
	return &health.HealthCheckResponse{Status: health.HealthCheckResponse_SERVING}, nil
}

// call makes one gRPC call to a URL such as grpc://shop:80/checkout, on a new connection.
func call(target Target) Reply {
	address, err := url.Parse(target.URL)
	if err != nil {
		return Reply{Error: err.Error()}
	}
	connection, err := grpc.NewClient("passthrough:///"+address.Host, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return Reply{Error: err.Error()}
	}
	defer connection.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if target.Cookie != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "cookie", target.Cookie)
	}
	var headers metadata.MD
	_, err = health.NewHealthClient(connection).Check(ctx, &health.HealthCheckRequest{Service: address.Path}, grpc.Header(&headers))
	header := func(name string) string { return strings.Join(headers.Get(name), ",") }
	reply := Reply{Echo: Echo{App: header("app"), Pod: header("pod")}, Routed: header("x-routed") != ""}
	reply.Cookie, _, _ = strings.Cut(header("set-cookie"), ";")
	if err != nil {
		reply.Error = err.Error()
	}
	return reply
}
