<tomcat-users>
  <user username="alice" password="inside" roles="staff"/>
  <user username="bob" password="inside" roles="staff"/>
</tomcat-users>
