// Package conformance links two upstream suites into one test binary, which run.js runs once for each case.
package conformance

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/onsi/ginkgo/v2"
	"github.com/onsi/gomega"
	"k8s.io/kubernetes/test/e2e/framework"
	_ "k8s.io/kubernetes/test/e2e/network/netpol"
)

func TestMain(m *testing.M) {
	framework.RegisterCommonFlags(flag.CommandLine)
	framework.RegisterClusterFlags(flag.CommandLine)
	flag.Parse()
	framework.AfterReadingAllFlags(&framework.TestContext)
	os.Exit(m.Run())
}

// TestNetpol runs the specs that -ginkgo.focus selects.
func TestNetpol(t *testing.T) {
	gomega.RegisterFailHandler(framework.Fail)
	suiteConfig, reporterConfig := framework.CreateGinkgoConfig()
	ginkgo.RunSpecs(t, "Netpol", suiteConfig, reporterConfig)
}

// TestListNetpol prints the name of every spec.
func TestListNetpol(t *testing.T) {
	for _, spec := range ginkgo.PreviewSpecs("Netpol").SpecReports {
		fmt.Println("case:", spec.FullText())
	}
}
