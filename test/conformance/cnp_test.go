package conformance

import (
	"flag"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/kubernetes/test/e2e/framework"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/network-policy-api/apis/v1beta1"
	"sigs.k8s.io/network-policy-api/conformance/tests"
	"sigs.k8s.io/network-policy-api/conformance/utils/config"
	"sigs.k8s.io/network-policy-api/conformance/utils/suite"
)

var pokeTimeout = flag.Duration("poke-timeout", 0, "How long ClusterNetworkPolicy repeats a probe, if not as long as upstream does")

// TestClusterNetworkPolicy has a subtest for each case. It leaves the suite's pods in place for the next run.
func TestClusterNetworkPolicy(t *testing.T) {
	kubeConfig, err := clientcmd.BuildConfigFromFlags("", framework.TestContext.KubeConfig)
	require.NoError(t, err)
	objects, err := client.New(kubeConfig, client.Options{})
	require.NoError(t, err)
	require.NoError(t, v1beta1.Install(objects.Scheme()))
	clientSet, err := kubernetes.NewForConfig(kubeConfig)
	require.NoError(t, err)

	cases := suite.New(suite.Options{
		Client:                     objects,
		ClientSet:                  clientSet,
		KubeConfig:                 *kubeConfig,
		EnableAllSupportedFeatures: true,
		TimeoutConfig:              config.TimeoutConfig{PokeTimeout: *pokeTimeout},
	})
	cases.Setup(t)
	cases.Run(t, tests.ConformanceTests)
}

// TestListClusterNetworkPolicy prints the name of every case.
func TestListClusterNetworkPolicy(t *testing.T) {
	for _, test := range tests.ConformanceTests {
		fmt.Println("case:", test.ShortName)
	}
}
