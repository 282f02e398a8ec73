/* A NAF on the code that wsdl2h and soapcpp2 make, calling the address in the WSDL.
 * Arguments: CA, certificate and key in one file, B-TID, NAF-Id in base64, GSIDs. */

#include "soapH.h"
#include "GBAServiceBinding.nsmap"

static void print(const char *name, const char *value) {
  if (value)
    printf("%s=%s\n", name, value);
}

static const char *base64(struct soap *soap, const struct xsd__base64Binary *bytes) {
  return bytes->__ptr ? soap_s2base64(soap, bytes->__ptr, NULL, bytes->__size) : NULL;
}

int main(int argc, char **argv) {
  struct soap *soap = soap_new1(SOAP_C_UTFSTRING | SOAP_XML_STRICT);
  enum xsd__boolean aware = xsd__boolean__true_;
  struct _ns1__requestBootstrappingInfoRequest request = {
      .btid = argv[3], .__sizegsid = argc - 5, .gsid = argv + 5, .gbaUAware = &aware};
  struct _ns1__requestBootstrappingInfoResponse answer;
  request.nafid.__ptr = (unsigned char *)soap_base642s(soap, argv[4], NULL, 0, &request.nafid.__size);

  if (!soap_ssl_client_context(soap, SOAP_SSL_DEFAULT, argv[2], "", argv[1], NULL, NULL) &&
      !soap_call___ns1__requestBootstrappingInfo(soap, NULL, NULL, &request, &answer)) {
    print("impi", answer.impi);
    print("me_key", base64(soap, &answer.meKeyMaterial));
    print("uicc_key", base64(soap, &answer.uiccKeyMaterial));
    print("expires", soap_dateTime2s(soap, answer.keyExpiryTime));
    print("uss_list", answer.ussList);
    return 0;
  }
  struct SOAP_ENV__Detail *detail = soap->fault ? soap->fault->detail : NULL;
  if (detail && detail->ns1__requestBootstrappingInfoFault) {
    print("fault", detail->ns1__requestBootstrappingInfoFault->errorCode);
    return 0;
  }
  soap_print_fault(soap, stderr);
  return 1;
}
