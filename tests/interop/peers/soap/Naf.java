// A NAF on the classes that wsimport makes. Arguments: WSDL URL, B-TID, NAF-Id in base64, GSIDs.

import gba.RequestBootstrappingInfoFaultMessage;
import gba.GBAService;
import gba.RequestBootstrappingInfoRequest;
import java.net.URL;
import java.util.Arrays;
import java.util.Base64;

public class Naf {
    public static void main(String[] args) throws Exception {
        var request = new RequestBootstrappingInfoRequest();
        request.setBtid(args[1]);
        request.setNafid(Base64.getDecoder().decode(args[2]));
        request.getGsid().addAll(Arrays.asList(args).subList(3, args.length));
        request.setGbaUAware(true);
        var features = new javax.xml.ws.WebServiceFeature[] {
            new javax.xml.ws.soap.MTOMFeature(Boolean.getBoolean("mtom")),
            new javax.xml.ws.soap.AddressingFeature(Boolean.getBoolean("addressing")),
        };
        var port = new GBAService(new URL(args[0])).getGBAServicePort(features);
        try {
            var answer = port.requestBootstrappingInfo(request);
            print("impi", answer.getImpi());
            print("me_key", answer.getMeKeyMaterial());
            print("uicc_key", answer.getUiccKeyMaterial());
            print("expires", answer.getKeyExpiryTime().toGregorianCalendar().toInstant());
            print("uss_list", answer.getUssList());
        } catch (RequestBootstrappingInfoFaultMessage fault) {
            print("fault", fault.getFaultInfo().getErrorCode());
        }
    }

    static void print(String name, Object value) {
        if (value instanceof byte[] bytes) {
            value = Base64.getEncoder().encodeToString(bytes);
        }
        if (value != null) {
            System.out.println(name + "=" + value);
        }
    }
}
