// Package conformance runs Gateway API's own test suite against the routers of the cluster that KUBECONFIG names.
// `cargo xtask conformance` prepares a cluster and gives the flags.
package conformance

import (
	"testing"

	"k8s.io/apimachinery/pkg/types"
	gatewayv1 "sigs.k8s.io/gateway-api/apis/v1"
	upstream "sigs.k8s.io/gateway-api/conformance"
	"sigs.k8s.io/gateway-api/conformance/utils/kubernetes"
	"sigs.k8s.io/gateway-api/conformance/utils/suite"
	"sigs.k8s.io/gateway-api/pkg/features"
)

func TestConformance(t *testing.T) {
	options := upstream.DefaultOptions(t)
	options.ConformanceProfiles = []suite.ConformanceProfileName{
		suite.GatewayHTTPConformanceProfileName,
		suite.GatewayGRPCConformanceProfileName,
		suite.GatewayTLSConformanceProfileName,
		suite.GatewayTCPConformanceProfileName,
		suite.MeshHTTPConformanceProfileName,
		suite.MeshGRPCConformanceProfileName,
	}
	// A class may not list mesh features. The router has them all.
	mesh := features.SetsToNamesSet(features.MeshCoreFeatures, features.MeshExtendedFeatures)
	options.SupportedFeatures = append(claimed(t, options), mesh.UnsortedList()...)
	upstream.RunConformanceWithOptions(t, options)
}

// claimed returns the features in the status of the GatewayClass, so that the router is held to what it tells users.
func claimed(t *testing.T, options suite.ConformanceOptions) []features.FeatureName {
	kubernetes.GWCMustHaveAcceptedConditionTrue(t, options.Client, options.TimeoutConfig, options.GatewayClassName)
	var class gatewayv1.GatewayClass
	if err := options.Client.Get(t.Context(), types.NamespacedName{Name: options.GatewayClassName}, &class); err != nil {
		t.Fatalf("reading the GatewayClass: %v", err)
	}
	var names []features.FeatureName
	for _, feature := range class.Status.SupportedFeatures {
		names = append(names, features.FeatureName(feature.Name))
	}
	if len(names) == 0 {
		t.Fatal("the GatewayClass lists no supported features")
	}
	return names
}
