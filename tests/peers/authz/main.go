// Command authz is a server of Envoy's ext_authz gRPC protocol, made of go-control-plane's own types.
//
// It lets in "Authorization: Bearer open", and tells the backend in headers what it was told about the request.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"maps"
	"net"
	"slices"
	"strings"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	auth "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	kinds "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

type server struct{}

func header(name, value string) *core.HeaderValueOption {
	return &core.HeaderValueOption{Header: &core.HeaderValue{Key: name, Value: value}}
}

func (server) Check(_ context.Context, request *auth.CheckRequest) (*auth.CheckResponse, error) {
	denied := status.New(codes.PermissionDenied, "").Proto()
	switch request.GetAttributes().GetRequest().GetHttp().GetHeaders()["authorization"] {
	case "Bearer open":
		return allow(request.GetAttributes()), nil
	case "Bearer crash":
		return nil, status.Error(codes.Internal, "as asked")
	case "":
		return &auth.CheckResponse{Status: denied, HttpResponse: &auth.CheckResponse_DeniedResponse{
			DeniedResponse: &auth.DeniedHttpResponse{
				Status:  &kinds.HttpStatus{Code: kinds.StatusCode_Unauthorized},
				Headers: []*core.HeaderValueOption{header("www-authenticate", "Bearer")},
				Body:    "who are you?",
			},
		}}, nil
	default:
		return &auth.CheckResponse{Status: denied}, nil
	}
}

func allow(attributes *auth.AttributeContext) *auth.CheckResponse {
	http := attributes.GetRequest().GetHttp()
	source := attributes.GetSource().GetAddress().GetSocketAddress().GetAddress()
	port := attributes.GetDestination().GetAddress().GetSocketAddress().GetPortValue()
	told := fmt.Sprintf("%s %s://%s%s from %s to %d, %d bytes: %q",
		http.GetMethod(), http.GetScheme(), http.GetHost(), http.GetPath(), source, port, http.GetSize(), http.GetBody())
	group := header("x-group", "staff")
	group.Append = wrapperspb.Bool(true)
	return &auth.CheckResponse{Status: status.New(codes.OK, "").Proto(), HttpResponse: &auth.CheckResponse_OkResponse{
		OkResponse: &auth.OkHttpResponse{
			Headers: []*core.HeaderValueOption{
				header("x-user", "mira"),
				header("x-told", told),
				header("x-told-headers", strings.Join(slices.Sorted(maps.Keys(http.GetHeaders())), " ")),
				header("content-length", "1"),
				group,
			},
			HeadersToRemove:         []string{"authorization", "host"},
			ResponseHeadersToAdd:    []*core.HeaderValueOption{header("set-cookie", "seen=1")},
			QueryParametersToSet:    []*core.QueryParameter{{Key: "user", Value: "mira"}},
			QueryParametersToRemove: []string{"token"},
		},
	}}
}

func main() {
	address := flag.String("listen", ":8080", "where to serve")
	flag.Parse()
	listener, err := net.Listen("tcp", *address)
	if err != nil {
		log.Fatal(err)
	}
	service := grpc.NewServer()
	auth.RegisterAuthorizationServer(service, server{})
	log.Fatal(service.Serve(listener))
}
